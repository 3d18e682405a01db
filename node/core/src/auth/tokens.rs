//! Opening tokens. A client sends many requests with one token, so the recent ones are remembered.

use std::sync::Arc;

use eyrie_shared::Secret;
use eyrie_shared::token::{self, Claims, TokenError, TokenKey};
use quick_cache::sync::Cache;

/// Each takes under 1 KiB.
const REMEMBERED_TOKENS: usize = 4096;

/// What a token's text alone decides. Its expiry and its gate are checked on each request.
pub(super) struct Token {
    pub claims: Claims,
    pub hawk_key: Secret,
}

pub(super) struct Tokens {
    keys: Vec<TokenKey>,
    /// Only tokens whose signature holds, so a stranger cannot fill it.
    recent: Cache<String, Arc<Token>>,
}

impl Tokens {
    pub fn new(secrets: impl Iterator<Item = Secret>) -> Self {
        Self { keys: secrets.map(TokenKey::new).collect(), recent: Cache::new(REMEMBERED_TOKENS) }
    }

    pub fn open(&self, id: &str) -> Result<Arc<Token>, TokenError> {
        self.recent.get(id).map_or_else(|| self.open_and_remember(id), Ok)
    }

    fn open_and_remember(&self, id: &str) -> Result<Arc<Token>, TokenError> {
        let (claims, hawk_key) = token::open(&self.keys, id)?;
        let token = Arc::new(Token { claims, hawk_key });
        self.recent.insert(id.to_owned(), Arc::clone(&token));
        Ok(token)
    }
}

#[cfg(test)]
mod tests {
    use eyrie_shared::Uid;

    use super::*;

    #[test]
    fn each_token_gives_its_own_claims_and_only_so_many_genuine_ones_are_kept() {
        let tokens = Tokens::new([Secret::new("ours")].into_iter());
        let issue = |secret: &str, uid: usize| {
            let claims = Claims { uid: Uid::new(uid as i64), ..Claims::default() };
            TokenKey::new(Secret::new(secret)).issue(&claims, "").unwrap()
        };
        assert_eq!(tokens.open(&issue("theirs", 1).id).err(), Some(TokenError::Signature));
        assert!(tokens.recent.is_empty());
        for uid in 0..2 * REMEMBERED_TOKENS {
            let issued = issue("ours", uid);
            for token in [tokens.open(&issued.id).unwrap(), tokens.open(&issued.id).unwrap()] {
                assert_eq!(
                    (token.claims.uid.get(), token.hawk_key.expose()),
                    (uid as i64, issued.key.expose())
                );
            }
        }
        assert!(tokens.recent.len() <= REMEMBERED_TOKENS);
    }
}
