//! Compares every key of every DC, without taking a write in flight for a difference.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use super::{PATIENCE, Pace, Retry};
use crate::config::Settings;
use crate::replicate::reconcile::data::{Page, Print, Version, functions, same};
use crate::replicate::reconcile::error::Result;
use crate::replicate::reconcile::key::escape;
use crate::replicate::reconcile::sites::{Finding, Sites, all_same};
use crate::replicate::reconcile::sweep::{Progress, Sweep};

/// How often a key that keeps changing is looked at.
const ATTEMPTS: u32 = 4;

pub struct VerifyOptions {
    /// Keys a second.
    pub rate: Option<u64>,
    /// The most differences to list. All are counted.
    pub limit: usize,
}

#[derive(Debug, Default, Serialize)]
pub struct VerifyReport {
    pub equal: bool,
    pub dcs: Vec<String>,
    pub keys: u64,
    pub different: u64,
    /// Keys that were written too often to be compared.
    pub busy: u64,
    pub differences: Vec<Difference>,
    /// Function libraries that are not the same on every primary.
    pub functions: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Difference {
    pub db: u32,
    /// Escaped.
    pub key: String,
    /// `missing`, `value` or `deadline`.
    pub kind: &'static str,
    pub missing_in: Vec<String>,
    /// For each DC that has the key, its deadline in milliseconds since the Unix epoch.
    pub deadlines: BTreeMap<String, Option<i64>>,
}

pub async fn verify(
    settings: &Arc<Settings>,
    options: VerifyOptions,
    mut progress: impl FnMut(Progress),
) -> Result<VerifyReport> {
    let mut sites = Sites::connect(settings, &[]).await?;
    (sites.patience, sites.ignore_silent) = (PATIENCE, true);
    let mut report = VerifyReport {
        dcs: sites.names(),
        functions: different_functions(&mut sites).await?,
        ..VerifyReport::default()
    };
    let (mut pace, mut retry) = (Pace::new(options.rate), Retry::default());
    let mut sweep = Sweep::of_first(sites.stores.len());
    loop {
        let before = sweep.progress().done;
        let page = match retry
            .judge(sweep.next(&mut sites, pace.page()).await)
            .await?
        {
            Some(Some(page)) => page,
            Some(None) => break,
            None => continue,
        };
        let (differences, busy) = loop {
            if let Some(found) = retry.judge(compare(&mut sites, &page).await).await? {
                break found;
            }
        };
        report.keys += page.keys.len() as u64;
        report.different += differences.len() as u64;
        report.busy += busy;
        let room = options.limit.saturating_sub(report.differences.len());
        report
            .differences
            .extend(differences.into_iter().take(room));
        progress(sweep.progress());
        pace.done(sweep.progress().done.saturating_sub(before))
            .await;
    }
    report.equal = report.different == 0 && report.functions.is_empty();
    Ok(report)
}

/// Returns the differences, and the number of keys that were never quiet.
async fn compare(sites: &mut Sites, page: &Page) -> Result<(Vec<Difference>, u64)> {
    let mut keys: Vec<&[u8]> = page.keys.iter().map(Vec::as_slice).collect();
    let mut differences = Vec::new();
    for attempt in 0..ATTEMPTS {
        let rows = sites.look(page.db, &keys, attempt > 0).await?;
        let unequal = keys
            .drain(..)
            .zip(rows)
            .filter(|(_, versions)| !all_same(versions));
        let (unsure, before): (Vec<&[u8]>, Vec<Vec<Version>>) = unequal.unzip();
        if unsure.is_empty() {
            break;
        }
        sites.barrier().await?;
        let findings = sites
            .look_again(page.db, &unsure, &before, attempt > 0)
            .await?;
        for (key, finding) in unsure.into_iter().zip(findings) {
            match finding {
                Finding::Busy => keys.push(key),
                Finding::Quiet(versions) if all_same(&versions) => {}
                Finding::Quiet(versions) => {
                    differences.push(describe(sites, page.db, key, &versions))
                }
            }
        }
    }
    Ok((differences, keys.len() as u64))
}

fn describe(sites: &Sites, db: u32, key: &[u8], versions: &[Version]) -> Difference {
    let copies = || sites.names().into_iter().zip(versions);
    let missing_in: Vec<String> = copies()
        .filter(|(_, copy)| copy.is_none())
        .map(|(dc, _)| dc)
        .collect();
    let timeless = |version: &Version| {
        version.map(|print| Print {
            deadline: None,
            ..print
        })
    };
    let same_value = versions
        .windows(2)
        .all(|pair| same(&timeless(&pair[0]), &timeless(&pair[1])));
    Difference {
        db,
        key: escape(key),
        kind: match (missing_in.is_empty(), same_value) {
            (false, _) => "missing",
            (true, false) => "value",
            (true, true) => "deadline",
        },
        missing_in,
        deadlines: copies()
            .filter_map(|(dc, copy)| Some((dc, copy.as_ref()?.deadline)))
            .collect(),
    }
}

async fn different_functions(sites: &mut Sites) -> Result<Vec<String>> {
    let first = unequal_libraries(sites).await?;
    if first.is_empty() {
        return Ok(Vec::new());
    }
    sites.barrier().await?;
    Ok(unequal_libraries(sites)
        .await?
        .intersection(&first)
        .map(|name| escape(name))
        .collect())
}

async fn unequal_libraries(sites: &mut Sites) -> Result<BTreeSet<Vec<u8>>> {
    let mut primaries = Vec::new();
    for store in &mut sites.stores {
        primaries.extend(functions::list(store).await?);
    }
    let differs = |(name, code): &(&Vec<u8>, &Vec<u8>)| {
        primaries.iter().any(|held| held.get(*name) != Some(code))
    };
    Ok(primaries
        .iter()
        .flatten()
        .filter(differs)
        .map(|(name, _)| name.clone())
        .collect())
}
