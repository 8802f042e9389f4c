//! `INFO`: a server's own, showing one plain master with the proxy's clients, and a Twinspan section.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::proxy::session::Session;
use crate::resp::{OwnedReply, Reply, Request, Requests, encode};
use crate::topology::report::database_line;

impl Session {
    pub(super) async fn info(&mut self, request: Request<'_>) -> OwnedReply {
        let reply = self.forward(request).await;
        let Some(original) = reply.view().bytes().map(String::from_utf8_lossy) else {
            return reply;
        };
        let clients = self.worker.shared.metrics.clients.counts();
        let sums_shards = self.view.routes.write.shards.len() > 1;

        let mut text = String::new();
        for line in original.lines() {
            let _infallible = match line.split_once(':').map_or(line, |(field, _)| field) {
                field @ ("redis_mode" | "server_mode") => write!(text, "{field}:standalone\r\n"),
                "cluster_enabled" => write!(text, "cluster_enabled:0\r\n"),
                "role" => write!(text, "role:master\r\n"),
                "connected_clients" => write!(text, "connected_clients:{}\r\n", clients.connected),
                "blocked_clients" => write!(text, "blocked_clients:{}\r\n", clients.blocked),
                "maxclients" => write!(
                    text,
                    "maxclients:{}\r\n",
                    self.view.settings.limits.max_clients
                ),
                "# Keyspace" if sums_shards => {
                    write!(text, "{line}\r\n{}", self.summed_keyspace().await)
                }
                _ if sums_shards && database_line(line).is_some() => Ok(()),
                _ => write!(text, "{line}\r\n"),
            };
        }
        let wanted = |name| (1..request.len()).any(|at| request.is(at, name));
        if request.len() == 1
            || ["twinspan", "default", "all", "everything"]
                .into_iter()
                .any(wanted)
        {
            self.twinspan_section(&mut text);
        }
        OwnedReply::build(|out| encode::text(out, self.profile.protocol, text.as_bytes()))
    }

    async fn summed_keyspace(&mut self) -> String {
        let replies = self
            .on_every_shard(Requests::of(&["INFO", "keyspace"]).get(0))
            .await;
        let mut totals = BTreeMap::<u32, (u64, u64)>::new();
        for (db, keys, expires) in replies
            .iter()
            .filter_map(Reply::text)
            .flat_map(str::lines)
            .filter_map(database_line)
        {
            let total = totals.entry(db).or_default();
            *total = (total.0 + keys, total.1 + expires);
        }
        totals
            .iter()
            .map(|(db, (keys, expires))| {
                format!("db{db}:keys={keys},expires={expires},avg_ttl=0\r\n")
            })
            .collect()
    }

    fn twinspan_section(&self, text: &mut String) {
        let (settings, routes) = (&self.view.settings, &self.view.routes);
        text.push_str(if text.is_empty() {
            "# Twinspan\r\n"
        } else {
            "\r\n# Twinspan\r\n"
        });
        let fields: [(&str, &dyn std::fmt::Display); 6] = [
            ("version", &env!("CARGO_PKG_VERSION")),
            ("mode", &settings.mode),
            ("local_dc", &settings.local_dc),
            ("write_dc", &routes.write_dc),
            ("shards", &routes.write.shards.len()),
            ("workers", &settings.workers),
        ];
        text.extend(fields.map(|(name, value)| format!("twinspan_{name}:{value}\r\n")));
    }
}
