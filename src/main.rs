fn main() -> std::process::ExitCode {
    twinspan::cli::main()
}
