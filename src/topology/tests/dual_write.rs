use super::*;
use crate::topology::LinkProgress;
use crate::topology::markers::Hold;
use crate::topology::state::Audit;

fn world(extra: &str) -> World {
    let mut world = World::new(&format!(
        "mode: dual-write\nlocal_dc: b\n{extra}\n\
         datacenters: {{ a: {{ nodes: [a1:1] }}, b: {{ nodes: [b1:1] }} }}"
    ));
    world.hear("a1", intact());
    world.hear("b1", intact());
    world.audit(true);
    world.run(100, true);
    world
}

fn with_fallback() -> World {
    world("dual_write: { fallback: true }")
}

fn intact() -> ServerAnswer {
    master("x", 0).with(|markers| (markers.home, markers.intact) = ("b".into(), true))
}

impl World {
    /// Lets time pass with both links reporting, either drained or with a fresh backlog.
    fn run(&mut self, millis: u64, drained: bool) {
        for _ in 0..millis / 10 {
            let progress = LinkProgress {
                delivered: if drained { self.tick } else { 0 },
                lag: Duration::from_millis(if drained { 0 } else { 5 }),
                drained,
            };
            self.tick += 1;
            let links = ["a", "b"].map(|dc| (dc.to_string(), progress));
            self.state.links = links.into();
            self.pass(10);
        }
    }

    fn audit(&mut self, complete: bool) {
        let began_at = self.now;
        self.state.audit = Some(Audit { complete, began_at });
        self.pass(1);
    }

    fn trip(&mut self) {
        self.hear("b1", down());
        self.assert_writes("wait");
        self.run(1100, true);
        self.assert_writes("a1");
        self.hear("b1", intact());
    }
}

#[test]
fn the_local_dc_does_not_wait_for_a_remote_one() {
    let mut world = World::new(
        "mode: dual-write\nlocal_dc: b\n\
         datacenters: { a: { nodes: [a1:1] }, b: { nodes: [b1:1] } }",
    );
    world.hear("b1", master("x", 0));
    world.assert_writes("b1");
    assert!(world.readers().is_empty());
}

#[test]
fn a_standby_serves_reads_as_far_as_its_link_has_delivered() {
    let mut world = world("primary_dc: a");
    world.assert_writes("a1");
    assert_eq!(world.readers(), ["b1"]);
    assert_eq!(world.caught_up("b1"), world.state.links["b"].delivered);

    world.state.links.get_mut("b").unwrap().lag = Duration::from_secs(2);
    world.pass(1);
    assert!(world.readers().is_empty());
    assert_eq!(world.fallbacks(), ["b1"]);
}

#[test]
fn a_standby_that_restarts_is_not_read_until_it_is_found_complete() {
    let mut world = world("primary_dc: a");
    let mut restarted = intact();
    restarted.identity.run_id = "restarted".into();
    world.hear("b1", restarted);
    assert!(world.readers().is_empty() && world.fallbacks().is_empty());
    world.audit(false);
    assert!(world.readers().is_empty() && world.fallbacks().is_empty());
    world.audit(true);
    assert_eq!(world.readers(), ["b1"]);
}

#[test]
fn a_hold_is_acknowledged_only_when_drained_and_ends_with_the_epoch() {
    let mut world = world("primary_dc: a");
    let (token, to) = (7, "b".to_string());
    let held = || {
        intact().with(|m| {
            m.hold = Some(Hold {
                token,
                to: to.clone(),
            })
        })
    };
    world.hear("a1", held());
    world.run(500, false);
    world.assert_writes("wait");
    assert_eq!(world.decision.course.held, None);
    world.run(10, true);
    assert_eq!(world.decision.course.held, Some(7));

    world.hear("b1", held().in_epoch(9, "b"));
    world.assert_writes("b1");
}

#[test]
fn an_abandoned_hold_leaves_the_writes_where_they_were() {
    let mut world = world("primary_dc: a");
    let (token, to) = (7, "b".into());
    world.hear("a1", intact().with(|m| m.hold = Some(Hold { token, to })));
    world.run(100, true);
    world.hear("a1", intact());
    world.assert_writes("a1");
}

#[test]
fn a_brief_outage_does_not_open_the_breaker() {
    let mut world = with_fallback();
    world.hear("b1", down());
    world.run(500, true);
    world.hear("b1", intact());
    world.assert_writes("b1");
}

#[test]
fn the_breaker_closes_only_when_home_has_caught_up() {
    let mut world = with_fallback();
    world.trip();
    for _ in 0..200 {
        world.run(100, false);
        assert_ne!(world.writes(), "b1");
    }
    world.run(6000, true);
    world.assert_writes("b1");
}

#[test]
fn each_relapse_doubles_the_wait() {
    let mut world = with_fallback();
    for probation in [5000, 10_000, 20_000] {
        world.trip();
        world.run(probation - 100, true);
        world.assert_writes("a1");
        world.run(200, true);
        world.assert_writes("b1");
    }
}

#[test]
fn a_dc_that_restarts_empty_is_avoided_until_it_is_marked_again() {
    let mut world = with_fallback();
    let mut empty = intact().with(|markers| markers.intact = false);
    empty.identity.run_id = "restarted".into();
    world.hear("b1", empty);
    world.assert_writes("wait");
    world.run(60_000, true);
    world.assert_writes("a1");
    assert!(world.decision.routes.read == world.decision.routes.write);
    assert!(world.decision.status.problems[0].contains("sync --from a --to b"));

    world.hear("b1", intact());
    world.run(100, true);
    world.assert_writes("b1");
}
