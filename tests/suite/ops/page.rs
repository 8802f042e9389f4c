//! The status page, in a real browser.

use std::process::Command;

use super::*;

/// The page's document after its scripts have run.
fn rendered(proxy: &Proxy) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium =
        Command::new(std::env::var("TWINSPAN_TEST_BROWSER").unwrap_or("chromium".into()));
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--virtual-time-budget=1500",
        "--dump-dom",
    ]);
    if rustix::process::geteuid().is_root() {
        chromium.arg("--no-sandbox");
    }
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    let finished = Finished::run(chromium.arg(format!("http://{}/", proxy.admin_addr())));
    finished
        .assert_code(0)
        .stdout
        .split("<style>")
        .next()
        .unwrap()
        .to_owned()
}

#[test]
fn the_page_loads_nothing_from_elsewhere() {
    let redis = Redis::start();
    let page = Proxy::start(&single(&redis))
        .get("/")
        .replace("http://www.w3.org/2000/svg", "");
    assert!(page.contains("<title>Twinspan"));
    for reference in ["http://", "https://", "src=", "@import", "url("] {
        assert!(!page.contains(reference), "{reference}");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_draws_dcs_links_and_plots() {
    let dcs = DualWrite::start();
    dcs.proxy.ok("SET k v");
    eventually_eq(|| dcs.b.ok("GET k"), "v");
    dcs.cut();
    eventually("there are samples", || {
        dcs.proxy.ok("INCR n");
        dcs.proxy.get("/api/history").matches("p99").count() >= 3
    });
    wait_for_problem(&dcs.proxy, "DC b");

    let page = rendered(&dcs.proxy);
    for part in [
        ">DC a<",
        ">DC b<",
        &dcs.a.addr(),
        "class=\"node good\"",
        "class=\"node bad\"",
        "class=\"link bad\"",
    ] {
        assert!(page.contains(part), "no {part} in {page}");
    }
    for plot in ["throughput", "latency", "lag", "backlog"] {
        let card = page.split(&format!("id=\"plot-{plot}\"")).nth(1).unwrap();
        let card = card.split("</svg>").next().unwrap();
        assert!(card.contains("h0L"), "{plot} has no line: {card}");
    }
    assert!(
        !page.contains("NaN") && !page.contains("undefined"),
        "{page}"
    );
}

#[test]
#[ignore = "needs Chromium"]
fn keys_and_values_stay_text() {
    let dcs = DualWrite::start();
    let _other = cause_conflict(&dcs, "<i>key</i>", "<u>value</u>");
    let page = rendered(&dcs.proxy);
    assert!(
        page.contains("&lt;i&gt;key") && page.contains("&lt;u&gt;value"),
        "{page}"
    );
    assert!(!page.contains("<i>") && !page.contains("<u>"), "{page}");
}
