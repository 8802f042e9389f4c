//! The guarantees under seeded random faults.
//!
//! A seed gives a [`plan`]: a deployment and what goes wrong in it. While the [`world`] suffers
//! that, the [`workload`] records what clients were told and the [`trace`] what each server ran.
//! The [`checker`] then judges both. A seed fixes the plan, not the timing.
//!
//! `TWINSPAN_FAULT_SEEDS=0..200` chooses other seeds, and `TWINSPAN_SOAK_MINUTES=30` makes each
//! a soak. Add `--nocapture` to see a line for each.

mod backend;
mod checker;
mod checker_tests;
mod history;
mod inject;
mod links;
mod plan;
mod soak;
mod trace;
mod workload;
mod world;

use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crate::support::RaiseOnDrop;
use history::{History, Incident};
use plan::Plan;
use world::World;

/// Between them: every mode and fault, both captures, every kind of backend, and two and three DCs.
const SEEDS: &[u64] = &[0, 1, 2, 3, 4, 5, 13, 28];

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn the_usual_seeds_have_every_fault() {
    let mut troubles = std::collections::BTreeSet::new();
    for plan in SEEDS.iter().map(|&seed| Plan::new(seed, None)) {
        let faults = plan.episodes().flat_map(|episode| episode.faults);
        troubles.extend(faults.map(|fault| fault.trouble as usize));
    }
    assert_eq!(
        Vec::from_iter(troubles),
        Vec::from_iter(0..=plan::Trouble::Switchover as usize)
    );
}

#[test]
fn the_guarantees_hold_under_random_faults() {
    let seeds = std::env::var("TWINSPAN_FAULT_SEEDS").map_or(SEEDS.to_vec(), |range| {
        let (start, end) = range.split_once("..").expect("a range such as 0..200");
        (start.parse().unwrap()..end.parse().unwrap()).collect()
    });
    let minutes = std::env::var("TWINSPAN_SOAK_MINUTES").ok();
    let soak = minutes.map(|text| Duration::from_secs_f64(60.0 * text.parse::<f64>().unwrap()));
    let fails = |&seed: &u64| std::panic::catch_unwind(|| run(&Plan::new(seed, soak))).is_err();
    let failed: Vec<_> = seeds.into_iter().filter(fails).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

fn run(plan: &Plan) {
    println!("{plan}");
    let mut world = World::start(plan);
    let (mut history, mut gauges) = (History::default(), soak::Gauges::default());
    let (stop_clients, stop_tracers) = (AtomicBool::new(false), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let tracing = RaiseOnDrop(&stop_tracers);
        let tracers = trace::start(scope, &world, &stop_tracers);
        let working = RaiseOnDrop(&stop_clients);
        let clients = workload::start(scope, &world, plan, &stop_clients);
        history.incidents = suffer(&mut world, plan, &mut gauges);
        drop(working);
        for client in clients {
            history.extend(client.join().unwrap());
        }
        history.outcome = world.settle();
        history.problems = world.problems();
        drop(tracing);
        let traces = tracers.into_iter().flat_map(|each| each.join().unwrap());
        history.traces = traces.collect();
    });
    let verdict = checker::judge(plan, &history);
    println!("seed {}: {}", plan.seed, verdict.summary);
    println!("seed {}: {}", plan.seed, world.tally());
    let copies = Vec::from_iter(history.outcome.values());
    if copies.iter().any(|copy| *copy != copies[0]) {
        println!("seed {}: `status` says {}", plan.seed, history.problems);
    }
    let grown = gauges.growing();
    if !verdict.violations.is_empty() {
        let shown = verdict.violations[..verdict.violations.len().min(12)].join("\n");
        panic!("seed {}:\n{shown}\n{}", plan.seed, world.describe());
    }
    assert!(grown.is_empty(), "these keep growing: {grown:?}");
    if plan.soak.is_some() {
        soak::assert_no_checkpoint_is_left_behind(&world);
    }
}

fn suffer(world: &mut World, plan: &Plan, gauges: &mut soak::Gauges) -> Vec<Incident> {
    let mut incidents = Vec::new();
    let started = Instant::now();
    for episode in plan.episodes() {
        if plan.soak.is_some_and(|length| started.elapsed() > length) {
            break;
        }
        std::thread::sleep(episode.calm);
        let start = Instant::now();
        episode.faults.iter().for_each(|fault| world.begin(fault));
        std::thread::sleep(episode.length);
        episode
            .faults
            .iter()
            .rev()
            .for_each(|fault| world.end(fault));
        world.wait_until_serving();
        let span = start..Instant::now();
        incidents.extend(episode.faults.iter().map(|&fault| Incident {
            fault,
            span: span.clone(),
        }));
        if plan.soak.is_some() {
            gauges.sample(world);
        }
    }
    std::thread::sleep(Duration::from_millis(300));
    incidents
}
