//! A group of processes that exchange CPU tensors.

use std::ffi::{CString, c_char, c_int, c_void};
use std::net::{TcpListener, ToSocketAddrs};
use std::time::Duration;
use tch::Tensor;
use tch_guided_filter::internal::{Report, checked};
use tch_guided_filter::{Error, Result};
use torch_sys::C_tensor;

unsafe extern "C" {
    fn tgf_group_join(
        host: *const c_char,
        port: u16,
        serves: bool,
        listener: c_int,
        address: *const c_char,
        prefix: *const c_char,
        rank: c_int,
        size: c_int,
        timeout_ms: i64,
        report: Report,
        slot: *mut c_void,
    ) -> *mut c_void;
    fn tgf_group_exchange(
        group: *const c_void,
        tensor: *const C_tensor,
        root: c_int,
        timeout_ms: i64,
        report: Report,
        slot: *mut c_void,
    );
    fn tgf_group_leave(group: *mut c_void);
}

/// Where the processes find each other.
pub struct Meeting<'a> {
    pub host: &'a str,
    pub port: u16,
    /// Whether this process keeps the store there.
    pub serves: bool,
    /// Tells this group's keys from others in the same store.
    pub prefix: &'a str,
    pub timeout: Duration,
}

pub struct ProcessGroup(*mut c_void);

// SAFETY: libtorch's process groups may be used from any thread, and this type is not `Sync`.
unsafe impl Send for ProcessGroup {}

impl ProcessGroup {
    /// Waits until all `size` processes have come. A group that meets on a loopback address listens on no other.
    pub fn join(
        Meeting { host, port, serves, prefix, timeout }: Meeting,
        rank: usize,
        size: usize,
    ) -> Result<Self> {
        let failed = |cause: &dyn std::fmt::Display| Error::torch(cause.to_string());
        let addresses: Vec<_> = (host, port).to_socket_addrs().map_err(|cause| failed(&cause))?.collect();
        let is_local = addresses.iter().all(|address| address.ip().is_loopback());
        // A machine's own name may stand for a loopback address, though others reach it by that name.
        let is_local = is_local && (host == "localhost" || host.parse::<std::net::IpAddr>().is_ok());
        let local = addresses.iter().min_by_key(|address| address.is_ipv6()).filter(|_| is_local);
        let listener =
            local.filter(|_| serves).map(TcpListener::bind).transpose().map_err(|cause| failed(&cause))?;
        #[cfg(unix)]
        let listener = listener.map_or(-1, std::os::fd::IntoRawFd::into_raw_fd);
        #[cfg(not(unix))]
        let listener = listener.map_or(-1, |_| -1);

        let text = |text: &str| CString::new(text).map_err(|cause| failed(&cause));
        let host = text(&local.map_or(host.to_owned(), |address| address.ip().to_string()))?;
        let (prefix, address) = (text(prefix)?, if is_local { host.as_ptr() } else { std::ptr::null() });
        // SAFETY: the strings outlive the call, and the store takes over the socket.
        checked(|report, slot| unsafe {
            tgf_group_join(
                host.as_ptr(),
                port,
                serves,
                listener,
                address,
                prefix.as_ptr(),
                rank as c_int,
                size as c_int,
                timeout.as_millis() as i64,
                report,
                slot,
            )
        })
        .map(Self)
    }

    /// Replaces a contiguous `tensor` by that of `root`, or without one by its sum over the group.
    pub fn exchange(&self, tensor: &Tensor, root: Option<usize>, timeout: Duration) -> Result<()> {
        let root = root.map_or(-1, |root| root as c_int);
        // SAFETY: the group lives until `drop`, and the call waits for the exchange to end.
        checked(|report, slot| unsafe {
            tgf_group_exchange(self.0, tensor.as_ptr(), root, timeout.as_millis() as i64, report, slot)
        })
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `tgf_group_join`, and is not used again.
        unsafe { tgf_group_leave(self.0) }
    }
}
