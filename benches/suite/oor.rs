//! Open Overlay Router as a site's xTR, with a static mapping for the other site.

#[path = "../../tests/e2e/interop/oor_process.rs"]
mod process;

use std::path::Path;

use waypost_testbed::{Process, Result, Site};

pub fn start(program: &Path, near: &Site, far: &Site) -> Result<Process> {
    // It does not start without a default gateway.
    near.router.links().add_route("default", far.rloc)?;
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
    process::start(program, &near.router, &config)
}
