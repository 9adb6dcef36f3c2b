//! Open Overlay Router as a site's xTR, with a static mapping for the other site.

use std::path::Path;
use std::process::Command;

use waypost_lab::Result;
use waypost_lab::testbed::{Process, Site};

/// It writes to fixed names in /run and /tmp, so it gets its own. The binary may be under either.
const LAUNCH: &str = r#"exec 3<"$0" && mount -t tmpfs none /run && mount -t tmpfs none /tmp &&
    exec /proc/self/fd/3 -f oor.conf"#;

pub fn start(program: &Path, near: &Site, far: &Site) -> Result<Process> {
    // It does not start without a default gateway.
    near.router.add_route("default", far.rloc)?;
    let mapping = |kind: &str, site: &Site| {
        let (prefix, rloc) = (site.prefix, site.rloc);
        format!(
            "{kind} {{
                eid-prefix = {prefix}
                iid = 0
                rloc-address {{
                    address = {rloc}
                    priority = 1
                    weight = 100
                }}
            }}"
        )
    };
    let config = format!(
        "debug = 0
        operating-mode = xTR
        encapsulation = LISP
        rloc-probing {{
            rloc-probe-interval = 0
        }}
        map-resolver = {{ 192.0.2.100 }}
        {}
        {}
        ",
        mapping("database-mapping", near),
        mapping("static-map-cache", far),
    );
    std::fs::write(near.router.directory().join("oor.conf"), config)?;
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "stdbuf", "-oL", "sh", "-c", LAUNCH])
        .arg(program.canonicalize()?)
        .current_dir(near.router.directory());
    let process = near.router.spawn(command)?;
    process.wait_for_log("started...")?;
    Ok(process)
}
