fn main() -> std::process::ExitCode {
    rdist::rdist()
}
