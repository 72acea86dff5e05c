fn main() -> std::process::ExitCode {
    rdist::filesync()
}
