//! Credentials written by hand, as an operator with an authority of their own makes them.

use std::fs;

use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair, SanType,
};

use crate::site::Site;

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
}

impl Authority {
    pub fn of(site: &Site) -> Self {
        let [certificate, key] =
            ["ca.crt", "ca.key"].map(|name| fs::read_to_string(site.path(name)).unwrap());
        let issuer =
            Issuer::from_ca_cert_pem(&certificate, KeyPair::from_pem(&key).unwrap()).unwrap();
        Self {
            issuer,
            certificate,
        }
    }

    /// The text of a credential for `site`, with an ECDSA key and a certificate that `adjust` may spoil.
    pub fn credential(
        &self,
        site: &Site,
        name: &str,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> String {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        params.subject_alt_names = vec![SanType::URI("urn:rekeyd:member".try_into().unwrap())];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        adjust(&mut params);
        let key = KeyPair::generate().unwrap();
        format!(
            "version = 1\ngateways = ['{}']\nserver_name = 'rekeyd.internal'\n\
             trust_anchor = '''{}'''\ncertificate = '''{}'''\nprivate_key = '''{}'''\n",
            site.address,
            self.certificate,
            params.signed_by(&key, &self.issuer).unwrap().pem(),
            key.serialize_pem(),
        )
    }

    /// Makes its credentials trust `other`'s gateway.
    pub fn trusting(self, other: &Self) -> Self {
        Self {
            certificate: other.certificate.clone(),
            ..self
        }
    }
}
