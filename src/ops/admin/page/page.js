// The status page's script, in four parts: elements and numbers, plots, diagram, polling.

// Building elements and writing numbers. Text only ever enters the page as text nodes.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat());
  return node;
}

function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function scaled(value, units) {
  const [size, unit] = units.findLast(([size]) => value >= size) ?? units[0];
  const number = value / size;
  return `${number >= 100 ? Math.round(number) : Number(number.toPrecision(3))}${unit}`;
}

function count(value) {
  return scaled(value, [[1, ""], [1e3, "k"], [1e6, "M"]]);
}

function bytes(value) {
  return scaled(value, [[1, " B"], [2 ** 10, " KiB"], [2 ** 20, " MiB"], [2 ** 30, " GiB"]]);
}

function seconds(value) {
  if (value === null || value === undefined) return "–";
  if (value === 0) return "0";
  return scaled(value, [[1e-6, " µs"], [1e-3, " ms"], [1, " s"], [60, " min"], [3600, " h"]]);
}

function counted(number, noun) {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}

function shorten(text, length) {
  return text.length > length ? `…${text.slice(1 - length)}` : text;
}

// Line plots of the samples from /api/history.

const PLOTS = [
  { key: "throughput", title: "Throughput (requests a second)", format: count, least: 10, hideIdle: true },
  { key: "latency", title: "Latency", format: seconds, least: 1e-3 },
  { key: "lag", title: "Lag", format: seconds, least: 0.01 },
  { key: "backlog", title: "Backlog", format: bytes, least: 1024, binary: true },
];
const FRAME = { width: 560, height: 132, left: 62, right: 6, top: 8, bottom: 20 };
const WINDOWS = [60, 120, 300];

function axisTop(plot, highest) {
  const top = Math.max(highest, plot.least);
  if (plot.binary) return 2 ** Math.ceil(Math.log2(top));
  const decade = 10 ** Math.floor(Math.log10(top));
  return [1, 2, 4, 6, 10].map((step) => step * decade).find((nice) => nice >= top) ?? top;
}

function colour(name, index) {
  return `color: var(${name === "errors" ? "--bad" : `--series-${index % 6}`})`;
}

// A sample without a value breaks the line, since no data is not the same as zero.
function linePath(samples, valueOf, x, y) {
  return samples.map((sample, index) => {
    const value = valueOf(sample);
    if (value === undefined) return "";
    const point = `${x(sample.time).toFixed(1)} ${y(value).toFixed(1)}`;
    return index > 0 && valueOf(samples[index - 1]) !== undefined ? `L${point}` : `M${point}h0`;
  }).join("");
}

function drawPlot(plot, history) {
  const { width, height, left, right, top, bottom } = FRAME;
  const end = history.at(-1)?.time ?? 0;
  const span = WINDOWS.find((span) => span >= end - (history[0]?.time ?? 0)) ?? WINDOWS.at(-1);
  const samples = history.filter((sample) => sample.time >= end - span);
  const names = [...new Set(samples.flatMap((sample) => Object.keys(sample[plot.key])))]
    .filter((name) => !plot.hideIdle || samples.some((sample) => sample[plot.key][name] > 0));
  const highest = axisTop(plot, Math.max(0, ...samples.flatMap((s) => Object.values(s[plot.key]))));
  const x = (time) => width - right - ((end - time) / span) * (width - left - right);
  const y = (value) => height - bottom - (value / highest) * (height - top - bottom);

  const grid = [0, highest / 2, highest].flatMap((value) => [
    svg("line", { class: "grid", x1: left, x2: width - right, y1: y(value), y2: y(value) }),
    svg("text", { class: "minor", x: left - 8, y: y(value) + 4, "text-anchor": "end" }, plot.format(value)),
  ]);
  const times = [[span, "start"], [span / 2, "middle"], [0, "end"]].map(([ago, anchor]) =>
    svg("text", { class: "minor", x: x(end - ago), y: height - 4, "text-anchor": anchor },
      ago ? `${seconds(ago)} ago` : "now"));
  const lines = names.map((name, index) => svg("path", {
    class: "series",
    style: colour(name, index),
    d: linePath(samples, (sample) => sample[plot.key][name], x, y),
  }));
  const legend = names.map((name, index) => {
    const latest = samples.at(-1)[plot.key][name];
    return html("span", {}, html("span", { style: colour(name, index) }, "● "), `${name} `,
      html("b", {}, latest === undefined ? "–" : plot.format(latest)));
  });
  return html("div", { class: "card", id: `plot-${plot.key}` },
    html("h2", {}, plot.title),
    html("div", { class: "legend" }, legend.length ? legend : "nothing to show"),
    svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": plot.title }, grid, times, lines));
}

function drawPlots(history) {
  return PLOTS.map((plot) => drawPlot(plot, history));
}

// The DCs side by side, the local one first. The proxy stands above them, with a line to each.

const DC = { width: 290, gap: 60, top: 116, head: 32, pad: 12 };
const BOX = { height: 46, gap: 8 };

function box(x, y, width, tone, title, detail) {
  return svg("g", { class: tone, transform: `translate(${x} ${y})` },
    svg("rect", { class: "box", width, height: BOX.height, rx: 6 }),
    svg("circle", { class: "dot", cx: 15, cy: BOX.height / 2, r: 4.5 }),
    svg("text", { class: "title", x: 28, y: 19 }, shorten(title, 29)),
    svg("text", { class: "minor", x: 28, y: 36 }, detail));
}

function drawNode(node, x, y) {
  const lag = node.lag_seconds === null ? [] : [`lag ${seconds(node.lag_seconds)}`];
  const facts = node.up ? [node.role, ...lag, `round trip ${seconds(node.round_trip_seconds)}`] : ["down"];
  const tone = !node.up ? "bad" : node.note ? "warn" : "good";
  const drawn = box(x, y, DC.width - 2 * DC.pad, `node ${tone}`, node.address, facts.join(" · "));
  drawn.append(svg("title", {}, [node.address, node.version, node.note].filter(Boolean).join("\n")));
  return drawn;
}

// What the proxy does with a DC: the line's tone, and up to two lines of text.
function describeEdge(nodes, link) {
  const uses = [["writes", "takes_writes"], ["reads", "serves_reads"]]
    .filter(([, flag]) => nodes.some((node) => node[flag]))
    .map(([word]) => word)
    .join(" and ");
  const reachable = nodes.some((node) => node.up);
  if (link && (!uses || link.backlog_records > 0)) {
    const tone = !reachable || !link.up ? "bad" : link.lag_seconds > 1 ? "warn" : "good";
    return [tone, link.up ? "link up" : "link down", `backlog ${bytes(link.backlog_bytes)} · lag ${seconds(link.lag_seconds)}`];
  }
  if (!reachable) return ["bad", "unreachable"];
  return uses ? ["active", uses] : ["idle", "standing by"];
}

function drawEdge(centre, column, [tone, label, detail = ""]) {
  const tip = DC.top - 2;
  // The line to a farther DC runs higher, so that none hides another.
  const lane = Math.max(6, 33 - 9 * column);
  const start = column === 0
    ? `M${centre} ${BOX.height + 1}`
    : `M${DC.width - DC.pad} ${lane}H${centre - 12}q12 0 12 12`;
  return svg("g", { class: `link ${tone}` },
    svg("path", { class: "edge", d: `${start}V${tip - 6}` }),
    svg("path", { class: "dot", d: `M${centre} ${tip}l-5 -9h10z` }),
    svg("text", { class: "title tinted", x: centre + 10, y: 76 }, label),
    svg("text", { class: "minor", x: centre + 10, y: 93 }, detail));
}

function drawDiagram(status) {
  const names = [status.local_dc, ...status.datacenters.filter((name) => name !== status.local_dc)];
  const nodesOf = (name) => status.topology.nodes.filter((node) => node.dc === name);
  const rows = Math.max(1, ...names.map((name) => nodesOf(name).length));
  const boxHeight = DC.head + rows * (BOX.height + BOX.gap) + DC.pad - BOX.gap;
  const columns = names.map((name, column) => {
    const x = column * (DC.width + DC.gap);
    const marks = [[status.local_dc, "local"], [status.primary_dc, "primary"]]
      .filter(([marked]) => marked === name).map(([, mark]) => mark);
    const link = status.replication?.links.find((link) => link.dc === name);
    return svg("g", {},
      drawEdge(x + 64, column, describeEdge(nodesOf(name), link)),
      svg("rect", { class: "dc", x: x + 0.5, y: DC.top, width: DC.width, height: boxHeight, rx: 8 }),
      svg("text", { class: "title", x: x + DC.pad, y: DC.top + 21 }, `DC ${shorten(name, 20)}`),
      svg("text", { class: "minor", x: x + DC.width - DC.pad, y: DC.top + 21, "text-anchor": "end" }, marks.join(", ")),
      nodesOf(name).map((node, row) =>
        drawNode(node, x + DC.pad, DC.top + DC.head + row * (BOX.height + BOX.gap))));
  });
  const clients = `${counted(status.clients.connected, "client")} on ${shorten(status.config.listen[0] ?? "", 24)}`;
  const proxy = box(DC.pad, 1, DC.width - 2 * DC.pad, status.ready ? "active" : "bad", "This proxy", clients);
  const width = names.length * (DC.width + DC.gap) - DC.gap + 1;
  return svg("svg", { width, height: DC.top + boxHeight + 1 }, columns, proxy);
}

// Polls the proxy once a second and redraws.

const KEPT_SAMPLES = 300;
// Beyond loopback, users' keys and values are shown only to a page opened as /#token=<admin.token>.
const token = new URLSearchParams(location.hash.slice(1)).get("token");
let samples = [];

async function ask(path) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`${path} answered ${response.status}`);
  return response.json();
}

// An unchanged part is left alone, so that its text can be selected.
function show(id, ...children) {
  const part = document.getElementById(id);
  const fresh = fill(part.cloneNode(), {}, children);
  fresh.hidden = !fresh.hasChildNodes();
  if (!part.isEqualNode(fresh)) part.replaceWith(fresh);
}

function showState(tone, text) {
  Object.assign(document.getElementById("state"), { className: `badge ${tone}`, textContent: text });
}

function table(title, header, rows) {
  if (rows.length === 0) return [];
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, String(cell))));
  return html("section", { class: "card" },
    html("h2", {}, title),
    html("table", {}, row("th", header), rows.map((cells) => row("td", cells))));
}

function drawTables({ replication }) {
  if (!replication) return [];
  const { links, reconcile } = replication;
  return [
    table("Links", ["To DC", "State", "Backlog", "Records", "Oldest write", "Lag", "Delivered"],
      links.map((link) => [link.dc, link.up ? "up" : "down", bytes(link.backlog_bytes), count(link.backlog_records),
        seconds(link.oldest_age_seconds), seconds(link.lag_seconds), count(link.delivered_records)])),
    table("Convergence", ["Suspects", "Unresolved", "Checked", "Repaired", "Conflicts"],
      [[reconcile.suspects, reconcile.unresolved, reconcile.totals.checked, reconcile.totals.repaired,
        reconcile.totals.conflicts].map(count)]),
    table("Recent conflicts", ["Time", "Database", "Key", "Written in", "Kept", "Losing value"],
      reconcile.recent_conflicts.map((conflict) => [conflict.time, conflict.db, conflict.key,
        conflict.dcs.join(", "), conflict.kept ?? "both", conflict.losing_value])),
    table("Proxies", ["Source", "DC", "Host", "Last seen"],
      reconcile.sources.map((source) => [source.id, source.dc, source.host,
        source.silent ? `${seconds(source.last_seen_ms_ago / 1000)} ago` : "just now"])),
  ].flat();
}

function draw(status) {
  const problems = status.problems.length;
  if (!status.ready) showState("bad", status.unready);
  else if (problems) showState("warn", counted(problems, "problem"));
  else showState("good", "healthy");
  document.title = `Twinspan in DC ${status.local_dc}`;
  show("summary", [status.mode, `DC ${status.local_dc}`, `version ${status.version}`,
    `up ${seconds(status.uptime_seconds)}`].join(" · "));
  show("problems", status.problems.map((problem) => html("li", {}, problem)));
  show("diagram", drawDiagram(status));
  show("plots", drawPlots(samples));
  show("tables", drawTables(status));
}

async function refresh() {
  await poll().finally(() => setTimeout(refresh, 1000));
}

async function poll() {
  const answers = await Promise.all([ask("api/status"), ask(`api/history?after=${samples.at(-1)?.time ?? 0}`)])
    .catch(() => null);
  document.body.classList.toggle("stale", !answers);
  if (!answers) {
    showState("bad", "the proxy does not answer");
    return;
  }
  const [status, fresh] = answers;
  samples = [...samples, ...fresh].slice(-KEPT_SAMPLES);
  draw(status);
}

refresh();
