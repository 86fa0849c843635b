fn main() -> std::process::ExitCode {
    ramlog::main()
}
