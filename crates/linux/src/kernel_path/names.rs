//! The kernel path's names and numbers on the host.

use waypost_wire::InstanceId;

use crate::netlink::KERNEL_PATH_PROTOCOL;

/// The VXLAN-GPE device. One serves every instance, since only one can have the port.
pub const DEVICE: &str = "lisp-gpe";
/// The UDP port of VXLAN-GPE.
pub const PORT: u16 = 4790;

/// The routing table of an instance's routes into the device. It is far above the numbers that
/// people choose, and needs no setting.
pub fn table(instance: InstanceId) -> u32 {
    u32::from(KERNEL_PATH_PROTOCOL) << 24 | instance.0
}
