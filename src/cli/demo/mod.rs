//! `twinspan demo`: two DCs on this machine, a short tour, and then time to play.

mod drill;
mod lab;
mod link;
mod tour;

use std::io::{self, IsTerminal};
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};

use lab::Lab;

#[derive(clap::Args)]
pub struct Args {
    /// Instead of the dual-write tour, lose the primary DC in split mode, switch over and come back
    #[arg(long)]
    drill: bool,
    /// End after the tour, instead of staying up
    #[arg(long)]
    exit: bool,
    /// Take any free ports, instead of 6380, 6381 and their like
    #[arg(long)]
    any_ports: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut lab = Lab::new(args.any_ports)?;
    let outcome = tokio::select! {
        // Ctrl-C also reaches the servers, and their end is then no failure of the tour.
        biased;
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        _ = hangup.recv() => Ok(()),
        outcome = play(&mut lab, &args) => outcome,
    };
    lab.close().await;
    outcome
}

async fn play(lab: &mut Lab, args: &Args) -> anyhow::Result<()> {
    let link_up = watch::Sender::new(true);
    let help = if args.drill {
        drill::play(lab).await?;
        "Type status here. Ctrl-C or quit stops everything and removes its files."
    } else {
        tour::play(lab, &link_up).await?;
        "Type cut, heal or status here. Ctrl-C or quit stops everything and removes its files."
    };
    if args.exit {
        return Ok(());
    }
    println!("\nBoth DCs stay up. Try them from another terminal:\n");
    for site in [lab.a, lab.b] {
        println!(
            "   DC {}   redis-cli -p {}   status page: http://127.0.0.1:{}/",
            site.name, site.proxy, site.admin
        );
        println!(
            "          twinspan status --config {}",
            lab.config(site).display()
        );
    }
    println!("\n{help}");
    let mut lines = typed_lines();
    while let Some(line) = lines.recv().await {
        match line.trim() {
            "" => {}
            "quit" | "exit" => return Ok(()),
            "status" => lab
                .twinspan(lab.a, "status")
                .await
                .unwrap_or_else(|error| println!("{error}")),
            word @ ("cut" | "heal") if !args.drill => {
                link_up.send_replace(word == "heal");
                println!("The link is {}.", if word == "heal" { "up" } else { "cut" });
            }
            _ => println!("{help}"),
        }
    }
    // There is no input, as when a script starts the demo. A signal ends it.
    std::future::pending().await
}

fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        io::stdin()
            .lines()
            .map_while(Result::ok)
            .try_for_each(|line| sender.blocking_send(line))
    });
    lines
}

/// Announces a step, leaving a person time to read the one before.
async fn step(text: &str) {
    if io::stdout().is_terminal() {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    println!("\n{text}");
}
