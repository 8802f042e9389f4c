//! The commands in the manual. Most would change the machine or take minutes, so each is put to its
//! program's parser or help text instead of being run.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use clap::CommandFactory;
use clap::error::ErrorKind;
use twinspan::cli::Cli;

use super::*;
use crate::support::Finished;

const SCRIPT_DIRS: [&str; 4] = ["scripts/", "bench/", "fuzz/", ".ci/"];
/// These need not be installed, so only the shell's syntax and the files that they name are checked.
const SYSTEM: [&str; 7] = [
    "cp",
    "docker",
    "install",
    "kill",
    "mkdir",
    "systemctl",
    "useradd",
];

fn commands(page: &Page) -> Vec<String> {
    let mut found = page.spans(is_command);
    for block in page.blocks_in("sh") {
        found.extend(block.replace("\\\n", " ").lines().map(String::from));
    }
    for block in page.blocks_in("console") {
        let typed = block
            .lines()
            .filter_map(|line| line.trim().strip_prefix("$ "));
        found.extend(typed.map(String::from));
    }
    found
}

/// Inline code counts if it starts with a program of ours, or with a word and then a flag.
fn is_command(span: &str) -> bool {
    let (first, rest) = span.split_once(' ').unwrap_or((span, ""));
    let is_program = ["twinspan", "cargo", "sudo"].contains(&first) || SYSTEM.contains(&first);
    let has_flag = first.starts_with(char::is_lowercase) && rest.starts_with('-');
    is_script(first) || has_flag || (!rest.is_empty() && (is_program || first.contains('=')))
}

fn is_script(word: &str) -> bool {
    SCRIPT_DIRS.iter().any(|dir| word.starts_with(dir)) && !word.ends_with('/')
}

fn check_line(line: &str) -> Checked {
    output(Command::new("sh").args(["-n", "-c", line]))?;
    let words: Vec<_> = line
        .split_whitespace()
        .take_while(|word| !word.starts_with('#'))
        // A synopsis has its options in brackets.
        .map(|word| word.trim_matches(['[', ']', '"', '\'']))
        .collect();
    let hides_a_command = |word: &&str| word.contains("$(") || word.contains(['`', ';']);
    require(
        !words.iter().any(hides_a_command),
        "this test cannot follow it",
    )?;
    words
        .split(|word| ["|", "&&", "||"].contains(word))
        .try_for_each(check_command)
}

fn check_command(words: &[&str]) -> Checked {
    let Some((&program, args)) = words.split_first() else {
        return Ok(());
    };
    if let Some((variable, _)) = program.split_once('=') {
        return check_variable(variable).and_then(|()| check_command(args));
    }
    match program {
        "sudo" | "export" => check_command(args),
        "twinspan" => check_twinspan(args),
        "cargo" => check_cargo(args),
        "redis-cli" | "redis-benchmark" => {
            let help = Finished::run(Command::new(program).arg("--help"));
            let mut flags = args.iter().filter(|arg| arg.starts_with('-'));
            flags
                .try_for_each(|flag| check_listed(flag, &format!("{}{}", help.stdout, help.stderr)))
        }
        _ if is_script(program) => check_script(program, args),
        _ if SYSTEM.contains(&program) => {
            let mut files = args.iter().filter(|arg| arg.starts_with("deploy/"));
            files.try_for_each(|file| require(root().join(file).exists(), format!("no {file}")))
        }
        _ => Err(format!("this test has no check for `{program}`")),
    }
}

fn check_twinspan(args: &[&str]) -> Checked {
    let Err(error) = Cli::command().try_get_matches_from([&["twinspan"], args].concat()) else {
        return Ok(());
    };
    let only_names_it = args.len() == 1 && error.kind() == ErrorKind::MissingRequiredArgument;
    require(only_names_it || !error.use_stderr(), error.to_string())
}

fn check_cargo(args: &[&str]) -> Checked {
    let mut parts = args.splitn(2, |arg| *arg == "--");
    let (own, passed_on) = (parts.next().unwrap(), parts.next().unwrap_or_default());
    let filters = match own {
        ["install" | "build", ..] => &[],
        ["test", "--test", "suite", filters @ ..] | ["test", filters @ ..] => filters,
        _ => return Err("this test has no check for that subcommand".into()),
    };
    // Cargo parses all that comes before `--help`.
    output(Command::new(env!("CARGO")).args(own).arg("--help"))?;
    let mut filters = filters.iter();
    filters.try_for_each(|filter| check_filter(filter, passed_on))
}

fn check_script(script: &str, args: &[&str]) -> Checked {
    let file = fs::metadata(root().join(script)).map_err(|error| error.to_string())?;
    require(
        file.permissions().mode() & 0o111 != 0,
        "it is not executable",
    )?;
    if args.is_empty() {
        return Ok(());
    }
    if script == "scripts/demo" {
        return check_twinspan(&[&["demo"], args].concat());
    }
    let usage = usage(script)?;
    args.iter().try_for_each(|arg| {
        let is_value = arg.parse::<f64>().is_ok() || arg.chars().all(char::is_uppercase);
        match script {
            "scripts/test" if arg.contains("::") => check_filter(arg, &[]),
            _ if is_value => Ok(()),
            _ => check_listed(arg, &usage),
        }
    })
}

/// A script without `--help` would start its work, so its comment is read instead.
fn usage(script: &str) -> Result<String, String> {
    if script == "scripts/test" || script.starts_with("bench/") {
        // Python would break lines at hyphens, and leave its cache in the tree.
        let variables = [("COLUMNS", "1000"), ("PYTHONDONTWRITEBYTECODE", "1")];
        return output(
            Command::new(root().join(script))
                .arg("--help")
                .envs(variables),
        );
    }
    let text = read(script);
    let usage = text.lines().find_map(|line| line.split_once("usage: "));
    Ok(usage.ok_or("it takes no arguments")?.1.into())
}

fn check_listed(arg: &str, usage: &str) -> Checked {
    let mut words = usage.split(|c: char| !c.is_alphanumeric() && c != '-');
    require(
        words.any(|word| word == arg),
        format!("its usage lacks {arg}"),
    )
}

fn check_filter(filter: &str, flags: &[&str]) -> Checked {
    let suite = std::env::current_exe().unwrap();
    let listed = output(Command::new(suite).args(["--list", filter]).args(flags))?;
    require(
        listed.contains(": test"),
        format!("no test matches {filter}"),
    )
}

fn check_variable(name: &str) -> Checked {
    let literal = format!("{name:?}");
    let mut sources = files("src", "rs")
        .into_iter()
        .chain(files("tests/suite", "rs"));
    let is_read = sources.any(|file| read(file).contains(&literal));
    require(is_read, format!("nothing reads {name}"))
}

fn output(command: &mut Command) -> Result<String, String> {
    let finished = Finished::run(command.current_dir(root()));
    require(finished.code == Some(0), finished.stderr).map(|()| finished.stdout)
}

fn check_commands(wanted: impl Fn(&String) -> bool) {
    check_pages(
        |page| commands(page).into_iter().filter(&wanted).collect(),
        |_, line| check_line(line),
    );
}

#[test]
fn every_command_is_accepted() {
    check_commands(|line| !line.contains("bench/"));
}

#[test]
#[ignore = "needs Python"]
fn every_benchmark_command_is_accepted() {
    check_commands(|line| line.contains("bench/"));
}

#[test]
fn every_flag_belongs_to_a_command_that_its_page_names() {
    let mut cli = Cli::command();
    cli.build();
    check_pages(
        |page| page.spans(|span| span.starts_with("--")),
        |page, span| {
            let flag = span[2..].split(' ').next();
            let text = read(&page.path);
            let mut flags = cli
                .get_subcommands()
                .filter(|command| text.contains(&format!("twinspan {}", command.get_name())))
                .flat_map(|command| command.get_arguments());
            require(flags.any(|arg| arg.get_long() == flag), "no such flag")
        },
    );
}

#[test]
fn every_variable_is_read() {
    check_pages(
        |page| page.spans(|span| span.starts_with("TWINSPAN_") && !span.contains('=')),
        |_, name| check_variable(name),
    );
}

#[test]
fn wrong_commands_are_caught() {
    for (line, complaint) in [
        ("twinspan check --conect", "unexpected argument"),
        ("sudo twinspan sync --from a", "--to"),
        ("twinspan switchover --to b --timeout soon", "invalid value"),
        ("twinspan conflicts 1 | redis-cli --prot 1", "lacks --prot"),
        ("cargo install --lokced", "unexpected argument"),
        ("cargo test --test suite nowhere::", "no test matches"),
        ("TWINSPAN_NOTHING=1 cargo test", "nothing reads"),
        ("scripts/test --capture stream", "lacks stream"),
        ("scripts/test nowhere::", "no test matches"),
        ("scripts/lint --fix", "no arguments"),
        ("scripts/nothing", "No such file"),
        ("sudo cp deploy/nothing /etc", "no deploy/nothing"),
        ("docker run 'twinspan", "sh:"),
        ("helm install twinspan", "no check for `helm`"),
    ] {
        let found = check_line(line).expect_err(line);
        assert!(found.contains(complaint), "{line}: {found}");
    }
}
