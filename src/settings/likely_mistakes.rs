//! Settings that are valid, and most likely not what was meant. `serve` and `doctor` warn of them.

use eyrie_shared::{BaseUrl, Secret};

use crate::Settings;

/// Less than Eyrie asks of its other secrets, since this one may have come from Mozilla's server.
const SHORT_SYNC_SECRET: usize = 16;

/// The ports above 1023 that the Fetch standard has browsers refuse.
const BLOCKED_PORTS: [u16; 19] = [
    1719, 1720, 1723, 2049, 3659, 4045, 4190, 5060, 5061, 6000, 6566, 6665, 6666, 6667, 6668, 6669, 6679,
    6697, 10080,
];

pub fn blocked_port(url: &BaseUrl) -> Option<String> {
    let port = url.port();
    BLOCKED_PORTS
        .contains(&port)
        .then(|| format!("Browsers refuse to connect to port {port}, so choose another for {url}."))
}

impl Settings {
    pub fn likely_mistakes(&self) -> Vec<String> {
        let token_server = self.tokenserver.as_ref().and_then(|server| server.public_url.as_ref());
        let mut urls: Vec<&BaseUrl> =
            token_server.into_iter().chain(self.all_nodes().map(|node| &node.public_url)).collect();
        urls.dedup();
        let mut mistakes: Vec<String> = urls.iter().copied().filter_map(blocked_port).collect();
        for url in urls.iter().filter(|url| self.http.has_tls() && !url.is_https()) {
            mistakes
                .push(format!("[http] turns TLS on, so the `public_url` {url} should start with https://"));
        }
        if let Some((node, url)) = self.all_nodes().find(|node| self.shares_port(node)).zip(token_server)
            && node.public_url.origin() != url.origin()
        {
            mistakes.push(format!(
                "clients get their tokens at {url}, and are sent to {} for their data; change both `public_url`s",
                node.public_url
            ));
        }
        if let Some(server) = &self.tokenserver {
            for node in self
                .all_nodes()
                .filter(|node| !self.shares_port(node) && may_collide(&node.listen, &server.listen))
            {
                mistakes.push(format!(
                    "the token server listens on {} and a node on {}; to share the port, write both `listen`s alike",
                    server.listen, node.listen
                ));
            }
        }
        let sync_secret = self.directory.as_ref().and_then(|directory| directory.sync_secret.as_ref());
        if sync_secret.is_some_and(|secret| secret.expose().chars().count() < SHORT_SYNC_SECRET) {
            mistakes.push(format!("the Sync secret is shorter than {SHORT_SYNC_SECRET} characters, and whoever guesses it can forge tokens; make one with `openssl rand -hex 32`"));
        }
        let masters = self.directory.iter().flat_map(|directory| &directory.master_secrets);
        let secrets: Vec<&Secret> = masters.chain(self.all_nodes().flat_map(|node| &node.secrets)).collect();
        if secrets.iter().copied().chain(sync_secret).any(has_name_or_comment) {
            mistakes.push("a secret starts with `NAME=` or has several lines, which all count as a part of it; its file must have the bare secret".to_owned());
        }
        // Mozilla's server takes any text as its secret, so a comma there is no sign of a list.
        if secrets.into_iter().any(has_punctuation) || sync_secret.is_some_and(is_quoted) {
            mistakes.push("a secret has quotes, brackets or a comma, which count as a part of it; a file of secrets has one bare secret a line".to_owned());
        }
        mistakes
    }
}

/// Whether two addresses have one port, and one of the hosts may include the other.
fn may_collide(one: &str, other: &str) -> bool {
    let is_wide = |host| matches!(host, "localhost" | "0.0.0.0" | "[::]");
    match [one, other].map(|address| address.trim().rsplit_once(':')) {
        [Some((host, port)), Some((other_host, other_port))] => {
            port == other_port && (is_wide(host) || is_wide(other_host))
        }
        _ => false,
    }
}

fn has_punctuation(secret: &Secret) -> bool {
    is_quoted(secret) || secret.expose().starts_with('[') || secret.expose().contains(',')
}

fn is_quoted(secret: &Secret) -> bool {
    secret.expose().starts_with(['"', '\''])
}

fn has_name_or_comment(secret: &Secret) -> bool {
    let text = secret.expose();
    text.contains('\n')
        || text.split_once('=').is_some_and(|(name, _)| name.to_lowercase().contains("secret"))
}
