fn main() -> std::process::ExitCode {
    rdist::rdistd()
}
