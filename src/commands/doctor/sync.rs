//! The checks for Firefox Sync.

use eyrie_node_assignment::{Directory, Service};
use eyrie_shared::BaseUrl;

use super::{Findings, Level};
use crate::commands::init::PHONES_NEED_HTTPS;
use crate::{Settings, output};

const SHOWN_REFUSALS: usize = 10;

impl Findings {
    pub(super) async fn check_sync(
        &mut self,
        directory: &Directory,
        settings: &Settings,
    ) -> anyhow::Result<()> {
        if !directory.settings().offers(Service::Sync) {
            return Ok(());
        }
        let nodes =
            directory.nodes.list().await?.into_iter().filter(|node| node.service == Service::Sync.name());
        let mut urls: Vec<BaseUrl> = nodes.filter_map(|node| node.url.parse().ok()).collect();
        urls.extend(
            settings
                .tokenserver
                .iter()
                .filter_map(|server| server.public_url.clone())
                .filter(|url| !urls.contains(url))
                .collect::<Vec<_>>(),
        );
        for url in urls.iter().filter(|url| !url.is_confidential()) {
            self.add(Level::Warning, "Firefox Sync", format!("{url} is plain http. {PHONES_NEED_HTTPS}"));
        }
        let refusals = directory.sync.refusals().await?;
        if refusals.is_empty() {
            self.add(Level::Ok, "refused lately", "no Sync request was refused in the last week");
        }
        for refusal in refusals.into_iter().take(SHOWN_REFUSALS) {
            let time = output::iso_time(refusal.at).unwrap_or_default();
            let detail = format!(
                "{time} {} got {} for {} ({} time(s)): {}",
                refusal.client, refusal.code, refusal.request, refusal.count, refusal.cause
            );
            self.add(Level::Warning, "refused lately", detail);
        }
        Ok(())
    }
}
