//! Finding a proxy's admin listener from the path of its file alone.
//!
//! `twinspan status` is most wanted when the file is broken, and then cannot read `admin.listen`.

use std::io::{self, Read};
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use super::handover::Desk;
use super::socket;
use crate::config::{Address, Live};

const PATIENCE: Duration = Duration::from_secs(2);

/// Tells whoever asks where the admin listener is.
pub async fn stand(config: PathBuf, live: Live) {
    loop {
        // This fails while a predecessor, or another proxy with the same file, holds the name.
        if let Ok(listener) = place(&config).and_then(|place| socket::bind_private(&place)) {
            while let Ok((mut stream, _)) = listener.accept().await {
                let admin = live.borrow().admin.listen.as_ref().map(Address::to_string);
                let _ = stream.write_all(admin.unwrap_or_default().as_bytes()).await;
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// The admin listener of the proxy on this machine that runs with `config`, unless a proxy is
/// at `expected`: several may share one file, and differ by its variables.
pub fn find_admin(config: &Path, expected: Option<&Address>) -> Option<Address> {
    if expected.is_some_and(Desk::is_attended) {
        return None;
    }
    let stream = UnixStream::connect_addr(&place(config).ok()?).ok()?;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    io::read_to_string(stream.take(512)).ok()?.parse().ok()
}

fn place(config: &Path) -> io::Result<SocketAddr> {
    socket::private_name(&std::path::absolute(config)?.to_string_lossy())
}
