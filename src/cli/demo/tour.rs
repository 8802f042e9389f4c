//! Dual-write: a write crosses, the link is cut, a backlog grows, and the other DC catches up.

use tokio::sync::watch;

use super::lab::{Lab, Site, ask, show, show_once, status, until};
use super::{link, step};
use crate::config::Mode;

const VISITS: u32 = 1000;

pub async fn play(lab: &mut Lab, link_up: &watch::Sender<bool>) -> anyhow::Result<()> {
    let (a, b) = (lab.a, lab.b);
    println!("Starting DCs a and b, each with a Redis and a proxy in dual-write mode.");
    lab.start_redis(a).await?;
    lab.start_redis(b).await?;
    let to_a = link::relay(a.redis, link_up.subscribe()).await?;
    let to_b = link::relay(b.redis, link_up.subscribe()).await?;
    lab.start_proxy(a, Mode::DualWrite, [a.redis, to_b]).await?;
    lab.start_proxy(b, Mode::DualWrite, [to_a, b.redis]).await?;

    step("1. A write in one DC crosses to the other.").await;
    show(a, "SET greeting hello").await?;
    show_once(b, "GET greeting", "hello").await?;

    step("2. The link is cut. Both DCs go on taking writes.").await;
    link_up.send_replace(false);
    for _ in 1..VISITS {
        ask(a.proxy, "INCR visits").await?;
    }
    println!("   a> INCR visits, {} times", VISITS - 1);
    show(a, "INCR visits").await?;
    show(b, "GET visits").await?;
    show(b, "SET answer hi").await?;

    step("3. What b has not confirmed waits in a's journal, on disk.").await;
    lab.twinspan(a, "journal").await?;

    step("4. The link heals. Each write arrives exactly once.").await;
    link_up.send_replace(true);
    show_once(b, "GET visits", &VISITS.to_string()).await?;
    show_once(a, "GET answer", "hi").await?;
    until("the backlog is gone", async || has_caught_up(a).await).await?;
    lab.twinspan(a, "status").await
}

async fn has_caught_up(site: Site) -> anyhow::Result<bool> {
    let status = status(site).await?;
    let mut links = status
        .replication
        .iter()
        .flat_map(|replication| &replication.links);
    Ok(links.all(|link| link.backlog_records == 0)
        && status.topology.nodes.iter().all(|node| node.up)
        && status.problems.is_empty())
}
