fn main() -> std::process::ExitCode {
    rdist::cfmupdatenode()
}
