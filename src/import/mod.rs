//! Turns a squid.conf into a config of ours.
//!
//! It never opens what Squid closed: what restricts access and cannot be expressed becomes a rule
//! that denies. Every line that is not carried over is listed with the reason.
//!
//! `lines.rs` reads the files, and `acls.rs` their ACLs. `access.rs`, `pools.rs`, `https.rs`,
//! `refresh.rs` and `settings.rs` each carry some directives into the `Draft`.

mod access;
mod acls;
mod draft;
mod https;
mod lines;
mod pools;
mod posix;
mod refresh;
mod settings;

use std::path::Path;

pub use self::draft::{Draft, Gravity};

pub fn import(squid_conf: &Path) -> anyhow::Result<Draft> {
    let lines = lines::read(squid_conf)?;
    anyhow::ensure!(
        !lines.is_empty(),
        "{} has no directives",
        squid_conf.display()
    );
    let mut draft = Draft::default();
    let users = settings::carry_passwords(&lines, &mut draft);
    let acls = acls::Acls::read(&lines, users);
    settings::carry(&lines, &acls, &mut draft);
    refresh::carry(&lines, &acls, &mut draft);
    https::carry(&lines, &acls, &mut draft);
    pools::carry(&lines, &acls, &mut draft);
    access::carry(&lines, &acls, &mut draft);
    draft.leave_the_rest(&lines);
    Ok(draft)
}
