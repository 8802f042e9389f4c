//! A link between the demo's DCs: a relay that can be cut.

use std::io;
use std::net::Ipv4Addr;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// Relays to `target` while `up` is true, and returns its own port.
pub async fn relay(target: u16, up: watch::Receiver<bool>) -> io::Result<u16> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let port = listener.local_addr()?.port();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let mut up = up.clone();
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    _ = up.wait_for(|up| !up) => {}
                    _ = carry(near, target) => {}
                }
            });
        }
    });
    Ok(port)
}

async fn carry(mut near: TcpStream, target: u16) -> io::Result<()> {
    let mut far = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut near, &mut far)
        .await
        .map(drop)
}
