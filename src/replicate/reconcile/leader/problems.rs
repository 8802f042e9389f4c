//! What the status tells the operator about repairs.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Leader;
use crate::config::ConflictPolicy;

/// Repairs that are held up for less than this are not worth a line in the status.
const STALL: Duration = Duration::from_secs(3);

impl Leader {
    pub(super) fn problems(&self) -> Vec<String> {
        let datasets = self.datasets.iter().zip(&self.sites.stores);
        let mut problems: Vec<String> = datasets
            .filter_map(|(dataset, store)| dataset.as_ref()?.problem(&store.dc))
            .collect();
        let status = &self.summary.status;
        let has_work = status.suspects > 0 || status.scanning || self.datasets.contains(&None);
        if let Some((_, why)) = self
            .stalled
            .as_ref()
            .filter(|(since, _)| has_work && since.elapsed() > STALL)
        {
            problems.push(format!("repairs are held up: {why}"));
        }
        if status.unresolved > 0 {
            problems.push(self.unresolved_problem());
        }
        if self.summary.mysteries > 0 {
            problems.push(self.mystery_problem());
        }
        problems.extend(self.last_failure.clone());
        problems
    }

    fn mystery_problem(&self) -> String {
        let (keys, them) = match self.summary.mysteries {
            1 => ("1 key".to_owned(), "it"),
            count => (format!("{count} keys"), "them"),
        };
        format!(
            "{keys} differed for no known reason, and got the copy of the DC that wrote {them} last. \
             A DC may have lost data, or been written directly: see `twinspan verify`, and \
             `twinspan conflicts --overwritten` on {}",
            self.context.host
        )
    }

    fn unresolved_problem(&self) -> String {
        let count = self.summary.status.unresolved;
        let keys = match (self.summary.more_unresolved, count) {
            (true, _) => format!("more than {count} keys differ"),
            (false, 1) => "1 key differs".to_owned(),
            (false, _) => format!("{count} keys differ"),
        };
        let why = match self.settings.dual_write.conflicts {
            ConflictPolicy::Report => "`conflicts: report` leaves the choice to you",
            _ => "nothing says which copy is right",
        };
        if self
            .datasets
            .iter()
            .flatten()
            .any(|dataset| !dataset.lacks.is_empty())
        {
            return format!("{keys} between the DCs, and will until they are synced");
        }
        let unresolved = self
            .suspects
            .iter()
            .filter(|(_, suspect)| suspect.unresolved);
        let lost: BTreeSet<&String> = unresolved
            .flat_map(|(_, suspect)| &suspect.evidence.unrecorded)
            .collect();
        let start = format!("{keys} between the DCs, and {why}. `twinspan verify` lists them");
        // Where several DCs may each have the better copy of some key, no side is safe to name.
        let to = self.sites.names().into_iter().find(|dc| !lost.contains(dc));
        match (lost.first().filter(|_| lost.len() == 1), to) {
            (Some(from), Some(to)) => format!(
                "{start}. Writes in DC {from} were not shipped; to take its side, run \
                 `twinspan sync --from {from} --to {to} --delete-extra`"
            ),
            _ => format!(
                "{start}. Write each anew through a proxy, or to take one DC's side for all of \
                 them, run `twinspan sync --from <DC> --to <DC>`"
            ),
        }
    }
}
