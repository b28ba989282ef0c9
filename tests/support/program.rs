//! Runs other programs as clients.

use std::path::Path;
use std::process::Command;

/// With a time limit, and none of this machine's settings.
pub fn program(name: &str, home: &Path) -> Command {
    let mut command = Command::new("timeout");
    command
        .args(["120", name])
        .env_clear()
        .env("HOME", home)
        .envs(std::env::var("PATH").map(|path| ("PATH", path)));
    command.current_dir(home);
    command
}

#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}
