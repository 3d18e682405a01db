//! A provider's public key. The key decides which algorithms a token may name.

use aws_lc_rs::signature::{
    self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm,
};
use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE_NO_PAD, URL_SAFE_NO_PAD_INDIFFERENT};
use serde_json::Value;

use super::Jwt;

const RSA_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;

/// An algorithm's names in a token's header.
type Names = &'static [&'static str];

const RSA: [(Names, &RsaParameters); 6] = [
    (&["RS256"], &signature::RSA_PKCS1_2048_8192_SHA256),
    (&["RS384"], &signature::RSA_PKCS1_2048_8192_SHA384),
    (&["RS512"], &signature::RSA_PKCS1_2048_8192_SHA512),
    (&["PS256"], &signature::RSA_PSS_2048_8192_SHA256),
    (&["PS384"], &signature::RSA_PSS_2048_8192_SHA384),
    (&["PS512"], &signature::RSA_PSS_2048_8192_SHA512),
];
const P256: Names = &["ES256"];
const P384: Names = &["ES384"];
const ED25519: Names = &["EdDSA", "Ed25519"];

/// The first byte of a curve's point that is written with both of its coordinates.
const UNCOMPRESSED_POINT: u8 = 4;

/// Ends the message about a key that [`Key::from_jwk`] does not take.
pub(super) const NO_USABLE_KEY: &str = "no RSA (2048 bits or more), P-256, P-384 or Ed25519 signing key";

#[derive(Clone)]
pub(crate) struct Key {
    pub id: Option<String>,
    /// Entra names the issuer whose tokens each key may sign.
    pub issuer: Option<String>,
    /// Each algorithm that it allows. It is parsed once for each, so that no login has to do that.
    /// A key that cannot be parsed verifies nothing.
    algorithms: Vec<(Names, Option<ParsedPublicKey>)>,
    signature_bytes: usize,
}

impl Key {
    /// The usable keys of a JWK set, of one JWK, or of a BrowserID support document.
    pub fn all_in(document: &Value) -> Vec<Self> {
        match (document["keys"].as_array(), document.get("public-key").unwrap_or(document)) {
            (Some(keys), _) => keys.iter().filter_map(Self::from_jwk).collect(),
            (None, key) => {
                Self::from_jwk(key).or_else(|| Self::from_browserid(key).ok()).into_iter().collect()
            }
        }
    }

    /// `None` for a key that is not for signatures, or of a kind that we do not know.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let text = |name: &str| jwk[name].as_str();
        let bytes = |name: &str| URL_SAFE_NO_PAD_INDIFFERENT.decode(text(name)?).ok();
        let coordinate = |name: &str, length: usize| bytes(name).filter(|bytes| bytes.len() == length);
        let curve = |names, algorithm, length| {
            let point =
                [vec![UNCOMPRESSED_POINT], coordinate("x", length)?, coordinate("y", length)?].concat();
            Some(Self::on_curve(names, algorithm, &point, 2 * length))
        };
        let mut key = match (text("kty")?, text("crv")) {
            ("RSA", _) => Self::rsa(&bytes("n")?, &bytes("e")?)?,
            ("EC", Some("P-256")) => curve(P256, &signature::ECDSA_P256_SHA256_FIXED, 32)?,
            ("EC", Some("P-384")) => curve(P384, &signature::ECDSA_P384_SHA384_FIXED, 48)?,
            ("OKP", Some("Ed25519")) => {
                Self::on_curve(ED25519, &signature::ED25519, &coordinate("x", 32)?, 64)
            }
            _ => return None,
        };
        key.algorithms.retain(|(names, _)| text("alg").is_none_or(|only| names.contains(&only)));
        let is_usable = !key.algorithms.is_empty() && text("use").is_none_or(|purpose| purpose == "sig");
        let (id, issuer) = (text("kid").map(str::to_owned), text("issuer").map(str::to_owned));
        is_usable.then_some(Self { id, issuer, ..key })
    }

    /// Whether any key could allow `alg`.
    pub fn knows(alg: &str) -> bool {
        RSA.iter().map(|(names, _)| *names).chain([P256, P384, ED25519]).any(|names| names.contains(&alg))
    }

    /// BrowserID writes an RSA key's numbers in decimal.
    pub fn from_browserid(key: &Value) -> Result<Self, &'static str> {
        let number = |name: &str| big_endian(key[name].as_str()?);
        match key["algorithm"].as_str() {
            Some("RS") => (number("n").zip(number("e")).and_then(|(n, e)| Self::rsa(&n, &e)))
                .ok_or("an RSA key must have 2048 to 8192 bits, written in decimal"),
            Some("DS") => Err("DSA keys are not supported; use an RSA key"),
            _ => Err("the public key is missing, or of no known algorithm"),
        }
    }

    pub fn verifies(&self, jwt: &Jwt) -> bool {
        let Ok(signature) = URL_SAFE_NO_PAD.decode(jwt.signature) else { return false };
        jwt.header.crit.is_none() && self.verifies_text(&jwt.header.alg, jwt.signed_text, &signature)
    }

    /// Like [`Key::verifies`], for BrowserID: `alg` names the key's size, and some signers drop a
    /// signature's leading zeros.
    pub fn verifies_browserid(&self, jwt: &Jwt) -> bool {
        let Ok(signature) = URL_SAFE_NO_PAD_INDIFFERENT.decode(jwt.signature) else { return false };
        let padded = [vec![0; self.signature_bytes.saturating_sub(signature.len())], signature].concat();
        jwt.header.alg.starts_with("RS") && self.verifies_text("RS256", jwt.signed_text, &padded)
    }

    fn verifies_text(&self, alg: &str, text: &str, signature: &[u8]) -> bool {
        let key =
            self.algorithms.iter().find(|(names, _)| names.contains(&alg)).and_then(|(_, key)| key.as_ref());
        key.is_some_and(|key| key.verify_sig(text.as_bytes(), signature).is_ok())
    }

    fn on_curve(
        names: Names,
        algorithm: &'static dyn VerificationAlgorithm,
        point: &[u8],
        signature_bytes: usize,
    ) -> Self {
        let algorithms = vec![(names, ParsedPublicKey::new(algorithm, point).ok())];
        Self { id: None, issuer: None, algorithms, signature_bytes }
    }

    fn rsa(modulus: &[u8], exponent: &[u8]) -> Option<Self> {
        let key =
            RsaPublicKeyComponents { n: without_leading_zeros(modulus), e: without_leading_zeros(exponent) };
        (RSA_BYTES.contains(&key.n.len()) && !key.e.is_empty()).then(|| Self {
            id: None,
            issuer: None,
            algorithms: RSA
                .map(|(names, parameters)| (names, key.to_parsed_public_key(parameters).ok()))
                .into(),
            signature_bytes: key.n.len(),
        })
    }
}

fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

fn big_endian(decimal: &str) -> Option<Vec<u8>> {
    // Each byte takes under three digits. The bound keeps this quadratic loop short.
    if decimal.len() > RSA_BYTES.end() * 3 {
        return None;
    }
    let mut bytes: Vec<u8> = Vec::new();
    for digit in decimal.chars() {
        let mut carry = digit.to_digit(10)?;
        for byte in &mut bytes {
            carry += u32::from(*byte) * 10;
            (*byte, carry) = (carry as u8, carry >> 8);
        }
        bytes.extend((carry > 0).then_some(carry as u8));
    }
    bytes.reverse();
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_numbers() {
        assert_eq!(big_endian("65537").unwrap(), [1, 0, 1]);
        assert_eq!(big_endian(&u128::MAX.to_string()).unwrap(), [255; 16]);
        assert_eq!(big_endian("-1"), None);
    }
}
