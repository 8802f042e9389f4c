//! `twinspan journal`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use anyhow::Context;

use super::table::{Table, bytes};
use crate::config::ConfigFile;
use crate::journal::{Damage, Entry, Inspection, Kind, Position, Segment};
use crate::replicate::record::{Item, Op, Record};
use crate::resp::Requests;

const LONGEST_ARGUMENT: usize = 64;
const MOST_ARGUMENTS: usize = 16;

#[derive(clap::Args)]
pub struct Args {
    /// The journal's directory [default: the file's dual_write.journal.dir]
    dir: Option<PathBuf>,
    /// List the records too
    #[arg(long)]
    records: bool,
    /// List only the records that this DC has yet to confirm
    #[arg(long, value_name = "DC")]
    pending: Option<String>,
    /// Do not cut long commands short
    #[arg(long)]
    full: bool,
}

/// Exits with 1 if the journal is damaged.
pub fn run(args: Args, config: &Path) -> anyhow::Result<ExitCode> {
    let dir = match &args.dir {
        Some(dir) => dir.clone(),
        None => ConfigFile::open(config)?.journal_dir()?,
    };
    let journal = Inspection::of(&dir)?;
    let source = journal
        .source
        .with_context(|| format!("{} holds no journal", dir.display()))?;
    if let Some(dc) = args
        .pending
        .as_ref()
        .filter(|dc| !journal.cursors.contains_key(*dc))
    {
        anyhow::bail!("the journal has no cursor for DC {dc}");
    }
    let mut out = BufWriter::new(io::stdout().lock());
    writeln!(out, "Journal {source} in {}", dir.display())?;
    let damage = summarise(&mut out, &journal)?;
    if args.records || args.pending.is_some() {
        writeln!(out)?;
        list(&mut out, &journal, &args)?;
    }
    for damage in &damage {
        writeln!(out, "\n{damage}")?;
    }
    out.flush()?;
    Ok(u8::from(!damage.is_empty()).into())
}

fn summarise(out: &mut impl Write, journal: &Inspection) -> io::Result<Vec<Damage>> {
    let mut damage = Vec::new();
    let mut backlogs = vec![Span::default(); journal.cursors.len()];
    let mut segments = Table::new(["SEGMENT", "SIZE", "RECORDS", "FIRST", "LAST"]);
    for segment in &journal.segments {
        let mut span = Span::default();
        walk(journal, segment, &mut damage, |entry, record| {
            span.add(entry, record);
            for ((dc, cursor), backlog) in journal.cursors.iter().zip(&mut backlogs) {
                if is_pending(entry, record, dc, cursor.confirmed) {
                    backlog.add(entry, record);
                }
            }
        })?;
        let name = segment.path.file_name().unwrap_or_default().display();
        segments.row([
            &name,
            &bytes(segment.size.into()),
            &span.records,
            &time(span.first),
            &time(span.last),
        ]);
    }
    let mut cursors = Table::new(["DC", "CONFIRMED", "PENDING RECORDS", "SIZE", "OLDEST"]);
    for ((dc, cursor), backlog) in journal.cursors.iter().zip(backlogs) {
        cursors.row([
            dc,
            &cursor.confirmed,
            &backlog.records,
            &bytes(backlog.bytes),
            &time(backlog.first),
        ]);
    }
    write!(out, "{segments}{cursors}")?;
    Ok(damage)
}

fn list(out: &mut impl Write, journal: &Inspection, args: &Args) -> io::Result<()> {
    for segment in &journal.segments {
        let mut printed = Ok(());
        walk(journal, segment, &mut Vec::new(), |entry, record| {
            let wanted = |dc: &String| is_pending(entry, record, dc, journal.cursors[dc].confirmed);
            if printed.is_ok() && args.pending.as_ref().is_none_or(wanted) {
                printed = print(out, entry, record, args.full);
            }
        })?;
        printed?;
    }
    Ok(())
}

fn is_pending(entry: &Entry<'_>, record: &Record<'_>, dc: &str, confirmed: Position) -> bool {
    entry.end > confirmed && record.header.is_for(dc)
}

/// Visits the records that hold something, and passes over the journal's own notes.
fn walk(
    journal: &Inspection,
    segment: &Segment,
    damage: &mut Vec<Damage>,
    mut visit: impl FnMut(&Entry<'_>, &Record<'_>),
) -> io::Result<()> {
    let walked = journal.walk(segment, |entry| match entry {
        Ok(entry) if entry.kind == Kind::Note || entry.payload.is_empty() => {}
        Ok(entry) => match Record::parse(entry.payload) {
            Ok(record) => visit(&entry, &record),
            Err(error) => damage.push(Damage {
                file: segment.path.clone(),
                offset: entry.start.offset,
                what: error.to_string(),
                resume: entry.end,
            }),
        },
        Err(found) => damage.push(found),
    });
    match walked {
        // A running proxy deletes the segments that every DC has confirmed.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        walked => walked,
    }
}

#[derive(Clone, Default)]
struct Span {
    records: u64,
    bytes: u64,
    first: Option<u64>,
    last: Option<u64>,
}

impl Span {
    fn add(&mut self, entry: &Entry<'_>, record: &Record<'_>) {
        self.records += 1;
        self.bytes += u64::from(entry.end.offset - entry.start.offset);
        self.first.get_or_insert(record.header.time);
        self.last = Some(record.header.time);
    }
}

fn print(
    out: &mut impl Write,
    entry: &Entry<'_>,
    record: &Record<'_>,
    full: bool,
) -> io::Result<()> {
    let header = record.header;
    let only_to = header
        .only_to
        .map_or(String::new(), |dc| format!(", only for {dc}"));
    writeln!(
        out,
        "{}  {}  from {}{only_to}",
        entry.start,
        time(Some(header.time)),
        header.origin
    )?;
    for Item { db, op, .. } in record.items() {
        let text = match op {
            Op::Command(command) => words(command.frame, full),
            Op::Publish { frame } => words(frame, full),
            Op::Flush { all: true, .. } => "FLUSHALL".into(),
            Op::Flush { all: false, .. } => "FLUSHDB".into(),
            Op::Suspect { key, reason } => format!("(suspect {}: {reason:?})", word(key, full)),
            Op::Resync { why } => format!("(compare all keys: {why})"),
        };
        writeln!(out, "    db {db}  {text}")?;
    }
    Ok(())
}

fn words(frame: &[u8], full: bool) -> String {
    let requests = Requests::parse(frame).unwrap_or_default();
    let Some(request) = requests.iter().next() else {
        return word(frame, full);
    };
    let shown = if full { usize::MAX } else { MOST_ARGUMENTS };
    let mut words: Vec<String> = request
        .args()
        .take(shown)
        .map(|arg| word(arg, full))
        .collect();
    if request.len() > shown {
        words.push(format!("... ({} more)", request.len() - shown));
    }
    words.join(" ")
}

/// Quoted and escaped where needed, as `redis-cli` reads it.
fn word(arg: &[u8], full: bool) -> String {
    if !full && arg.len() > LONGEST_ARGUMENT {
        return format!(
            "\"{}\"... ({} bytes)",
            arg[..LONGEST_ARGUMENT].escape_ascii(),
            arg.len()
        );
    }
    let escaped = arg.escape_ascii().to_string();
    if escaped.is_empty() || escaped.contains([' ', '\\']) {
        format!("\"{escaped}\"")
    } else {
        escaped
    }
}

fn time(micros: Option<u64>) -> String {
    // RFC 3339 ends with the year 9999.
    let micros = micros.filter(|micros| *micros < 253_402_300_800_000_000);
    let time = micros.map(|micros| SystemTime::UNIX_EPOCH + Duration::from_micros(micros));
    time.map_or("-".into(), |time| {
        humantime::format_rfc3339_millis(time).to_string()
    })
}
