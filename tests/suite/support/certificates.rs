//! A throw-away certificate authority.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;

/// PEM files of an authority and of one certificate that it signed. The certificate is good for
/// `localhost`, `127.0.0.1` and `::1`, as a server and as a client.
pub struct Certificates {
    pub ca: String,
    pub cert: String,
    pub key: String,
    _dir: TempDir,
}

impl Certificates {
    pub fn generate() -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let name = &mut authority.distinguished_name;
        name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();

        let key = KeyPair::generate().unwrap();
        let hosts = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let leaf = CertificateParams::new(hosts).unwrap();
        let cert = leaf.signed_by(&key, &issuer).unwrap();

        let dir = TempDir::new().unwrap();
        let save = |name: &str, pem: String| {
            let path = dir.path().join(name);
            std::fs::write(&path, pem).unwrap();
            path.display().to_string()
        };
        Self {
            ca: save("ca.pem", issuer.pem()),
            cert: save("cert.pem", cert.pem()),
            key: save("key.pem", key.serialize_pem()),
            _dir: dir,
        }
    }

    /// Trusts this authority, and presents the certificate of `identity` if there is one.
    pub fn client_config(&self, identity: Option<&Certificates>) -> Arc<ClientConfig> {
        let load = |path: &str| CertificateDer::from_pem_file(path).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(load(&self.ca)).unwrap();
        #[allow(deprecated, reason = "the provider that the product is built with")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        Arc::new(match identity {
            None => builder.with_no_client_auth(),
            Some(own) => {
                let key = PrivateKeyDer::from_pem_file(&own.key).unwrap();
                let chain = vec![load(&own.cert)];
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        })
    }
}
