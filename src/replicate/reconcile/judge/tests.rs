//! Single cases, written as the trail would show them. Times are in milliseconds.

use std::collections::BTreeSet;

use super::*;
use crate::config::ConflictPolicy;
use crate::journal::SourceId;
use crate::replicate::reconcile::key::Key;
use crate::replicate::reconcile::trail::{Entry, Marks, Write};

const A: usize = 0;
const B: usize = 1;
const SET: Marks = Marks::OVERWRITES;
const PLAIN: Marks = Marks::NONE;
const RPUSH: &[u8] = b"*3\r\n$5\r\nRPUSH\r\n$1\r\nk\r\n$1\r\nv\r\n";
const LPOP: &[u8] = b"*2\r\n$4\r\nLPOP\r\n$1\r\nk\r\n";

struct Case {
    window: Window,
    suspects: Suspects,
    serial: u64,
    policy: ConflictPolicy,
    exists: [bool; 2],
    lacks: [BTreeSet<String>; 2],
}

fn key() -> Key {
    Key::new(0, b"k")
}

fn case() -> Case {
    with_budget(1 << 20)
}

fn with_budget(budget: usize) -> Case {
    Case {
        window: Window::new(10_000, budget),
        suspects: Suspects::new(budget),
        serial: 0,
        policy: ConflictPolicy::Latest,
        exists: [true; 2],
        lacks: Default::default(),
    }
}

impl Case {
    /// `writer` is a DC and a number, such as `a1`.
    fn add(&mut self, writer: &str, time: [u64; 2], write: Write<'_>) -> &mut Self {
        let (origin, _) = writer.split_at(1);
        let mut entry = Entry::new(SourceId(u64::from_str_radix(writer, 16).unwrap()), origin);
        self.serial += 1;
        let [written, applied] = time.map(|time| time * 1000);
        entry.push(&Write {
            serial: self.serial,
            written,
            applied,
            ..write
        });
        self.window.add(
            if origin == "a" { "b" } else { "a" },
            entry,
            &mut self.suspects,
        );
        self
    }

    fn write(&mut self, writer: &str, time: [u64; 2], marks: Marks) -> &mut Self {
        self.add(
            writer,
            time,
            Write {
                key: b"k",
                marks,
                ..Write::default()
            },
        )
    }

    fn refused(&mut self, writer: &str, time: [u64; 2], commands: &[u8]) -> &mut Self {
        self.add(
            writer,
            time,
            Write {
                key: b"k",
                marks: Marks::REFUSED,
                commands,
                ..Write::default()
            },
        )
    }

    fn pin(&mut self, dc: &str, since: u64, firm: bool) -> &mut Self {
        let pin = Some(Pin {
            dc: dc.to_owned(),
            since: since * 1000,
            firm,
        });
        self.suspects
            .update(&key(), |suspect| suspect.evidence.pin = pin);
        self
    }

    /// The DC has lost writes that ran before 10,000.
    fn unrecorded(&mut self, dc: &str) -> &mut Self {
        self.suspects.update(&key(), |suspect| {
            suspect
                .evidence
                .add_unrecorded(&[dc.to_owned()].into(), 10_000_000)
        });
        self
    }

    fn lacking(&mut self, dc: usize) -> &mut Self {
        self.lacks[dc].insert(["b", "a"][dc].to_owned());
        self
    }

    fn missing_in(&mut self, dc: usize) -> &mut Self {
        self.exists[dc] = false;
        self
    }

    fn judge(&self, equal: bool) -> (Action, Loss) {
        let side = |at: usize| Side {
            dc: ["a", "b"][at],
            exists: self.exists[at],
            lacks: &self.lacks[at],
        };
        let evidence = &self.suspects.get(&key()).expect("a suspect").evidence;
        let Verdict { action, loss } = decide(evidence, &[side(A), side(B)], equal, &self.policy);
        (action, loss)
    }

    fn verdict(&self) -> (Action, Loss) {
        self.judge(false)
    }

    fn action(&self) -> Action {
        self.verdict().0
    }
}

fn won_by(dc: &str) -> Loss {
    Loss::Conflict(Some(dc.to_owned()))
}

#[test]
fn writes_that_follow_each_other_raise_nothing() {
    let mut case = case();
    case.write("a1", [100, 105], SET)
        .write("a1", [101, 106], PLAIN)
        .write("b1", [200, 205], SET);
    assert!(case.suspects.is_empty());
    case.write("a1", [214, 220], SET);
    assert_eq!(case.suspects.len(), 1, "the clocks may be 10 ms apart");
}

#[test]
fn the_latest_write_is_taken_from_the_dc_that_received_it() {
    let mut case = case();
    case.write("a1", [100, 900], SET)
        .write("b1", [200, 900], SET);
    assert_eq!(case.verdict(), (Action::CopyFrom(A), won_by("b")));
    assert_eq!(case.judge(true), (Action::Keep, Loss::None));
    case.policy = ConflictPolicy::Prefer("a".to_owned());
    assert_eq!(case.verdict(), (Action::CopyFrom(B), won_by("a")));
    case.policy = ConflictPolicy::Report;
    assert_eq!(case.verdict(), (Action::Leave, Loss::Conflict(None)));
}

#[test]
fn a_write_after_the_conflict_does_not_change_its_winner() {
    let mut case = case();
    case.write("a1", [100, 900], SET)
        .write("b1", [200, 900], SET);
    case.write("a1", [2000, 2001], Marks::CONTRADICTED);
    assert_eq!(case.verdict(), (Action::CopyFrom(A), won_by("b")));
}

#[test]
fn a_race_within_one_dc_is_no_conflict() {
    let mut case = case();
    case.write("a1", [100, 110], PLAIN)
        .write("a2", [105, 108], PLAIN);
    assert_eq!(case.verdict(), (Action::CopyFrom(A), Loss::None));
}

#[test]
fn a_write_in_doubt_beats_the_contradictions_that_it_causes() {
    let mut case = case();
    case.write("a1", [100, 200], Marks::UNREPLAYED)
        .write("b1", [900, 905], Marks::CONTRADICTED);
    assert_eq!(case.verdict(), (Action::CopyFrom(A), Loss::None));
}

#[test]
fn a_winner_that_was_never_replayed_is_taken_from_its_own_dc() {
    let mut case = case();
    case.write("a1", [100, 900], SET)
        .write("b1", [200, 900], Marks::UNREPLAYED);
    assert_eq!(case.verdict(), (Action::CopyFrom(B), won_by("b")));
}

#[test]
fn increments_on_both_sides_do_not_cost_one_that_was_never_shipped() {
    let increments = |case: &mut Case| {
        case.write("b1", [5100, 5900], PLAIN)
            .write("a1", [5200, 5900], PLAIN)
            .action()
    };
    assert_eq!(
        increments(case().write("a1", [1, 2], Marks::UNREPLAYED)),
        Action::CopyFrom(A)
    );
    assert_eq!(increments(case().unrecorded("a")), Action::CopyFrom(A));
}

#[test]
fn with_no_evidence_nothing_is_touched() {
    let mut both = case();
    both.write("a1", [100, 101], Marks::CONTRADICTED)
        .write("b1", [900, 901], Marks::CONTRADICTED);
    assert_eq!(both.verdict(), (Action::Leave, Loss::None));
    assert_eq!(
        case().unrecorded("a").unrecorded("b").action(),
        Action::Leave
    );
    assert_eq!(
        case()
            .write("b1", [0, 5000], Marks::LATE)
            .unrecorded("a")
            .action(),
        Action::Leave
    );
}

#[test]
fn a_scan_copies_but_never_deletes() {
    assert_eq!(
        case().unrecorded("a").verdict(),
        (Action::CopyFrom(A), Loss::Unexplained)
    );
    assert_eq!(case().unrecorded("a").missing_in(A).action(), Action::Leave);
    let mut contradicted = case();
    contradicted
        .write("b1", [1, 2], Marks::CONTRADICTED)
        .unrecorded("a");
    assert_eq!(contradicted.action(), Action::CopyFrom(A));
}

#[test]
fn a_dc_that_lacks_data_does_not_win_with_what_it_built_on_nothing() {
    assert_eq!(
        case()
            .write("b1", [1, 2], Marks::CONTRADICTED)
            .lacking(B)
            .verdict(),
        (Action::CopyFrom(A), Loss::None)
    );
    assert_eq!(
        case()
            .write("b1", [1, 2], Marks::SCRIPT)
            .lacking(B)
            .action(),
        Action::Leave
    );
    assert_eq!(
        case()
            .write("b1", [1, 2], Marks::SCRIPT)
            .lacking(B)
            .missing_in(A)
            .action(),
        Action::CopyFrom(B)
    );
    assert_eq!(case().unrecorded("b").lacking(B).action(), Action::Leave);
    assert_eq!(
        case().pin("b", 0, true).lacking(B).missing_in(B).action(),
        Action::Leave
    );
    assert_eq!(case().pin("b", 0, false).lacking(B).action(), Action::Leave);
    let contest = |marks| {
        case()
            .write("b1", [100, 900], marks)
            .write("a1", [200, 900], marks)
            .lacking(B)
            .action()
    };
    assert_eq!(contest(SET), Action::CopyFrom(B));
    assert_ne!(contest(PLAIN), Action::CopyFrom(B));
}

#[test]
fn increments_in_a_dc_that_lacks_data_are_taken_from_the_complete_one() {
    let mut case = case();
    case.write("b1", [100, 900], PLAIN)
        .write("a1", [200, 900], PLAIN)
        .lacking(B);
    assert_eq!(case.action(), Action::CopyFrom(A));
}

#[test]
fn a_refused_winner_is_rebuilt_unless_a_newer_write_builds_on_the_key() {
    let mut case = case();
    case.write("a1", [100, 900], SET)
        .refused("b1", [200, 900], RPUSH)
        .refused("b1", [201, 900], LPOP);
    let recipe = [RPUSH, LPOP].concat().into();
    assert_eq!(case.judge(true), (Action::Rebuild(B, recipe), won_by("b")));
    case.write("a1", [2000, 2001], PLAIN);
    assert_eq!(case.judge(true), (Action::Keep, won_by("a")));
}

#[test]
fn a_refused_write_that_makes_no_value_is_only_logged() {
    let mut case = case();
    case.write("a1", [100, 900], SET)
        .refused("b1", [200, 900], LPOP);
    assert_eq!(case.judge(true), (Action::Keep, won_by("a")));
}

#[test]
fn a_pin_from_sync_holds_against_increments_but_not_against_a_newer_value() {
    let contest = |marks| {
        case()
            .pin("a", 50, true)
            .write("b1", [100, 900], marks)
            .write("a1", [200, 900], marks)
            .action()
    };
    assert_eq!(contest(PLAIN), Action::CopyFrom(A));
    assert_eq!(contest(SET), Action::CopyFrom(B));
    assert_eq!(
        case()
            .pin("a", 50, true)
            .write("b1", [100, 101], Marks::SCRIPT)
            .action(),
        Action::CopyFrom(B)
    );
}

#[test]
fn the_last_repair_is_repeated_only_while_nothing_new_speaks_against_it() {
    assert_eq!(
        case().pin("a", 50, false).missing_in(A).action(),
        Action::CopyFrom(A)
    );
    assert_eq!(
        case()
            .pin("a", 50, false)
            .write("b1", [60, 61], Marks::CONTRADICTED)
            .action(),
        Action::CopyFrom(A)
    );
    assert_eq!(
        case()
            .pin("a", 50, false)
            .write("b1", [60, 61], Marks::UNREPLAYED)
            .action(),
        Action::CopyFrom(B)
    );
}

#[test]
fn a_copy_in_line_settles_the_key_unless_it_met_another_write() {
    let mut case = case();
    case.write("a1", [100, 101], Marks::CONTRADICTED);
    case.suspects.update(&key(), |suspect| {
        suspect.awaiting_copy = vec!["b".to_owned()]
    });
    case.write("a1", [300, 305], Marks::COPY)
        .write("a1", [301, 305], PLAIN);
    assert!(case.suspects.is_empty());
    // The copy wiped this increment in b, so only a has everything.
    case.write("b1", [299, 306], PLAIN);
    assert_eq!(case.action(), Action::CopyFrom(A));
}

#[test]
fn a_write_is_kept_until_every_rival_has_reported() {
    let mut case = case();
    case.write("a1", [100, 900], SET).window.forget(|_| 800_000);
    assert_eq!(case.write("b1", [850, 950], SET).suspects.len(), 1);
}

#[test]
fn what_does_not_fit_calls_for_a_scan() {
    let flood = |case: &mut Case, marks| {
        for n in 0..5000_u32 {
            case.add(
                "a1",
                [100, 900],
                Write {
                    key: &n.to_le_bytes(),
                    marks,
                    ..Write::default()
                },
            );
        }
    };
    let dcs = |case: &Case| {
        case.suspects
            .wanted_scan()
            .map(|dcs| dcs.iter().cloned().collect::<String>())
    };

    let mut accused = with_budget(16 << 10);
    flood(&mut accused, Marks::LATE);
    assert!(accused.suspects.len() < 50);
    assert_eq!(dcs(&accused).as_deref(), Some("a"));

    let mut forgotten = with_budget(16 << 10);
    flood(&mut forgotten, SET);
    assert_eq!(dcs(&forgotten), None, "one writer conflicts with nobody");
    forgotten.write("b1", [200, 900], SET);
    assert_eq!(dcs(&forgotten).as_deref(), Some("ab"));
}

#[test]
fn moving_a_key_between_shards_does_not_make_its_dc_the_latest_writer() {
    let mut case = case();
    case.write("a1", [100, 300], PLAIN)
        .write("b1", [200, 400], Marks::MOVED);
    assert_eq!(case.verdict(), (Action::CopyFrom(B), Loss::Unexplained));
    assert_eq!(case.unrecorded("a").action(), Action::CopyFrom(A));
}

#[test]
fn a_write_after_a_move_may_have_overtaken_one_before_it() {
    let moved_in_both = || {
        let mut case = case();
        case.write("a1", [100, 110], Marks::MOVED)
            .write("b1", [300, 310], Marks::MOVED);
        case
    };
    assert_eq!(moved_in_both().action(), Action::Leave);
    let mut case = moved_in_both();
    case.write("a1", [500, 510], PLAIN);
    assert_eq!(case.verdict(), (Action::CopyFrom(A), Loss::Unexplained));
    // The disordered copy must not win merely because its DC has lost some write.
    let verdict = case.unrecorded("b").verdict();
    assert_eq!(verdict, (Action::CopyFrom(A), won_by("a")));
}

#[test]
fn where_both_dcs_have_lost_writes_the_only_known_writer_wins() {
    let mut case = case();
    case.unrecorded("a").unrecorded("b");
    case.write("b1", [100, 110], PLAIN)
        .write("a1", [500, 510], Marks::MOVED);
    assert_eq!(case.verdict(), (Action::CopyFrom(B), won_by("b")));
}

#[test]
fn where_both_dcs_have_lost_writes_a_later_write_decides() {
    let mut case = case();
    case.unrecorded("a").unrecorded("b");
    case.write("a1", [8000, 8010], PLAIN)
        .write("b1", [9000, 9010], PLAIN);
    assert_eq!(case.verdict(), (Action::Leave, Loss::None));
    case.write("b1", [12_000, 12_010], PLAIN);
    assert_eq!(case.verdict(), (Action::CopyFrom(B), won_by("b")));
    case.policy = ConflictPolicy::Report;
    assert_eq!(case.action(), Action::Leave);
    case.policy = ConflictPolicy::Latest;
    assert_eq!(case.lacking(B).action(), Action::Leave);
}

#[test]
fn an_expiry_is_no_later_write() {
    let mut case = case();
    case.unrecorded("a").unrecorded("b");
    case.write("a1", [12_000, 12_010], Marks::CONTRADICTED);
    assert_eq!(case.missing_in(A).action(), Action::Leave);
}

#[test]
fn a_write_after_a_move_does_not_beat_a_later_renewal() {
    let mut case = case();
    case.write("a1", [100, 110], Marks::MOVED)
        .write("a1", [200, 210], PLAIN)
        .write("b1", [1000, 9000], Marks::LATE)
        .write("a1", [2000, 2010], Marks::MOVED);
    assert_eq!(
        case.missing_in(A).verdict(),
        (Action::CopyFrom(B), won_by("b"))
    );
}
