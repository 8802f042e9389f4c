//! Split: the primary DC is lost, the other takes over, and the first returns and is put back.

use anyhow::bail;

use super::lab::{Lab, Site, ask, show, show_once, status, until};
use super::step;
use crate::config::Mode;

pub async fn play(lab: &mut Lab) -> anyhow::Result<()> {
    let (a, b) = (lab.a, lab.b);
    println!(
        "Starting DC a with a master and DC b with its replica, each with a proxy in split mode."
    );
    lab.start_redis(a).await?;
    lab.start_redis(b).await?;
    ask(b.redis, &format!("REPLICAOF 127.0.0.1 {}", a.redis)).await?;
    for site in [a, b] {
        lab.start_proxy(site, Mode::Split, [a.redis, b.redis])
            .await?;
    }

    step("1. Writes go to the master in a. Reads stay in b.").await;
    show(b, "SET orders 1").await?;
    show_once(b, "GET orders", "1").await?;

    step("2. DC a takes one last write that b never sees, and is lost.").await;
    lose(lab, a).await?;
    writes_go_to(b, None).await?;
    match ask(b.proxy, "INCR orders").await {
        Ok(_) => bail!("a write succeeded without a master"),
        Err(error) => println!("   b> {:32} (error) {error}", "INCR orders"),
    }
    show(b, "GET orders").await?;

    step("3. The operator promotes b.").await;
    lab.twinspan(b, "switchover --to b --force --yes").await?;
    writes_go_to(b, Some(b)).await?;
    show(b, "INCR orders").await?;

    step("4. DC a returns, still believing that it is the master. No proxy writes to it.").await;
    lab.start_redis(a).await?;
    until("the proxy in a sees the old master", async || {
        Ok(status(a).await?.topology.nodes.iter().all(|node| node.up))
    })
    .await?;
    writes_go_to(a, Some(b)).await?;
    show(a, "INCR orders").await?;
    lab.twinspan(a, "status").await?;

    step("5. It rejoins as a replica. What only it had is saved first.").await;
    lab.twinspan(a, "rejoin a").await?;
    show_once(a, "GET orders", "3").await?;

    step("6. The primary moves back to a, and nothing is lost on the way.").await;
    lab.twinspan(a, "switchover --to a").await?;
    writes_go_to(b, Some(a)).await?;
    show(b, "INCR orders").await?;
    show_once(a, "GET orders", "4").await?;
    show_once(b, "GET orders", "4").await
}

/// Cuts the master off from its replica, lets it take one more write, and kills it.
async fn lose(lab: &mut Lab, site: Site) -> anyhow::Result<()> {
    ask(site.redis, "ACL SETUSER default -psync -sync").await?;
    ask(site.redis, "CLIENT KILL TYPE replica").await?;
    show(site, "SET last-words goodbye").await?;
    ask(site.redis, "SAVE").await?;
    Ok(lab.kill_redis(site).await?)
}

async fn writes_go_to(proxy: Site, target: Option<Site>) -> anyhow::Result<()> {
    until(
        &format!("the proxy in {} has followed", proxy.name),
        async || {
            let topology = status(proxy).await?.topology;
            let write_dc = topology.write_dc.filter(|_| topology.writable);
            Ok(write_dc.as_deref() == target.map(|site| site.name))
        },
    )
    .await
}
