//! `tls`, towards clients and towards servers. Certificates are read when the file is.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;
use xxhash_rust::xxh3::Xxh3;

use super::Address;
use super::values::FilePath;

/// TLS towards Redis or Sentinel. Two are equal when their files had the same content.
#[derive(Clone, Deserialize)]
#[serde(try_from = "ClientKeys")]
pub struct ClientTls {
    pub config: Arc<ClientConfig>,
    server_name: Option<ServerName<'static>>,
    digest: u64,
}

impl ClientTls {
    /// The name that the server's certificate must bear: `server_name`, or else the host.
    pub fn name_for(&self, address: &Address) -> io::Result<ServerName<'static>> {
        let host = match (&self.server_name, address) {
            (Some(name), _) => return Ok(name.clone()),
            (None, Address::Tcp { host, .. }) => host.clone(),
            (None, Address::Unix(_)) => "localhost".into(),
        };
        ServerName::try_from(host).map_err(io::Error::other)
    }
}

/// TLS towards clients. Two are equal when their files had the same content.
#[derive(Clone, Deserialize)]
#[serde(try_from = "ServerKeys")]
pub struct ServerTls {
    pub config: Arc<ServerConfig>,
    digest: u64,
}

#[derive(Deserialize)]
struct ClientKeys {
    ca: Option<FilePath>,
    cert: Option<FilePath>,
    key: Option<FilePath>,
    server_name: Option<String>,
}

impl TryFrom<ClientKeys> for ClientTls {
    type Error = String;

    fn try_from(keys: ClientKeys) -> Result<ClientTls, String> {
        let mut pem = PemReader::default();
        let roots = match &keys.ca {
            Some(ca) => pem.roots(ca)?,
            None => system_roots()?,
        };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots);
        let config = match (&keys.cert, &keys.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(cert), Some(key)) => builder
                .with_client_auth_cert(pem.certificates(cert)?, pem.key(key)?)
                .map_err(unusable_pair)?,
            _ => return Err("`cert` and `key` go together; give both or neither".into()),
        };
        keys.server_name.hash(&mut pem.digest);
        let server_name = keys.server_name.map(ServerName::try_from).transpose();
        Ok(ClientTls {
            config: Arc::new(config),
            server_name: server_name
                .map_err(|_| "`server_name` must be a host name or an IP address")?,
            digest: pem.digest.finish(),
        })
    }
}

#[derive(Deserialize)]
struct ServerKeys {
    cert: FilePath,
    key: FilePath,
    client_ca: Option<FilePath>,
    client_auth: Option<ClientAuth>,
}

#[derive(Clone, Copy, Hash, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum ClientAuth {
    Required,
    Optional,
    Off,
}

impl TryFrom<ServerKeys> for ServerTls {
    type Error = String;

    fn try_from(keys: ServerKeys) -> Result<ServerTls, String> {
        let mut pem = PemReader::default();
        keys.client_auth.hash(&mut pem.digest);
        let verifier = match (&keys.client_ca, keys.client_auth) {
            (None, None) | (_, Some(ClientAuth::Off)) => WebPkiClientVerifier::no_client_auth(),
            (None, Some(_)) => return Err("`client_auth` needs a `client_ca`".into()),
            (Some(ca), auth) => {
                let mut verifier = WebPkiClientVerifier::builder_with_provider(
                    Arc::new(pem.roots(ca)?),
                    provider(),
                );
                if let Some(ClientAuth::Optional) = auth {
                    verifier = verifier.allow_unauthenticated();
                }
                verifier.build().map_err(|error| error.to_string())?
            }
        };
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier)
            .with_single_cert(pem.certificates(&keys.cert)?, pem.key(&keys.key)?)
            .map_err(unusable_pair)?;
        Ok(ServerTls {
            config: Arc::new(config),
            digest: pem.digest.finish(),
        })
    }
}

// ring lacks post-quantum key exchange, but builds wherever there is a C compiler.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn unusable_pair(error: rustls::Error) -> String {
    format!("`cert` and `key` cannot be used together: {error}")
}

fn system_roots() -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err("this system has no trusted certificates; name a file in `ca`".into());
    }
    Ok(roots)
}

/// Reads PEM files and keeps a digest of all that it read.
#[derive(Default)]
struct PemReader {
    digest: Xxh3,
}

impl PemReader {
    fn read(&mut self, file: &FilePath) -> Result<String, String> {
        let text = file.read_text()?;
        text.hash(&mut self.digest);
        Ok(text)
    }

    fn certificates(&mut self, file: &FilePath) -> Result<Vec<CertificateDer<'static>>, String> {
        CertificateDer::pem_slice_iter(self.read(file)?.as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|certificates| !certificates.is_empty())
            .ok_or_else(|| format!("{} holds no whole PEM certificate", file.0.display()))
    }

    fn key(&mut self, file: &FilePath) -> Result<PrivateKeyDer<'static>, String> {
        PrivateKeyDer::from_pem_slice(self.read(file)?.as_bytes())
            .map_err(|_| format!("{} holds no unencrypted PEM private key", file.0.display()))
    }

    fn roots(&mut self, file: &FilePath) -> Result<RootCertStore, String> {
        let mut roots = RootCertStore::empty();
        for certificate in self.certificates(file)? {
            let added = roots.add(certificate);
            added.map_err(|error| format!("{}: {error}", file.0.display()))?;
        }
        Ok(roots)
    }
}

macro_rules! identified_by_digest {
    ($name:ident) => {
        impl PartialEq for $name {
            fn eq(&self, other: &$name) -> bool {
                self.digest == other.digest
            }
        }

        impl Eq for $name {}

        impl Hash for $name {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.digest.hash(state);
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(stringify!($name))
            }
        }
    };
}

identified_by_digest!(ClientTls);
identified_by_digest!(ServerTls);
