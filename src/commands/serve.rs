use anyhow::ensure;
use eyrie_node_assignment::Service;
use eyrie_shared::{Clock, stop_signal};

use crate::{Mode, Servers, Settings};

pub async fn run(settings: &Settings) -> anyhow::Result<()> {
    let has_role = settings.tokenserver.is_some()
        || settings.assignment.is_some()
        || settings.edge.is_some()
        || settings.all_nodes().next().is_some();
    ensure!(has_role, "the settings name no role to run; write some with `eyrie init`, or try `eyrie dev`");
    settings.likely_mistakes().iter().for_each(|mistake| tracing::warn!("{mistake}"));
    until_stopped(settings, Mode::Serve, async |servers| say_what_is_missing(settings, servers).await).await
}

/// Starts the servers, calls `started`, and stops gracefully on SIGTERM or Ctrl-C.
pub async fn until_stopped(
    settings: &Settings,
    mode: Mode,
    started: impl AsyncFnOnce(&Servers) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    // Before any port opens, so that no signal finds us deaf.
    let mut stop = std::pin::pin!(stop_signal()?);
    // Log rotation and a closed terminal send it. A handler stays in place when it is dropped.
    #[cfg(unix)]
    drop(tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?);
    let servers = tokio::select! {
        servers = Servers::start(settings, mode, Clock::system()) => servers?,
        () = &mut stop => return Ok(()),
    };
    started(&servers).await?;
    stop.await;
    tracing::info!("stopping");
    servers.stop().await;
    Ok(())
}

async fn say_what_is_missing(settings: &Settings, servers: &Servers) -> anyhow::Result<()> {
    let Some(directory) = servers.directory().filter(|_| settings.tokenserver.is_some()) else {
        return Ok(());
    };
    if settings.identity.is_empty() {
        tracing::warn!(
            "no identity provider is configured, so nobody can sign in yet; add an [[identity]] section to the settings"
        );
    }
    let nodes = directory.nodes.list().await.unwrap_or_default();
    for service in [Service::App, Service::Sync] {
        if directory.settings().offers(service) && nodes.iter().all(|node| node.service != service.name()) {
            tracing::warn!(
                "{service} has no node yet; add one with `eyrie nodes add URL --capacity N --service {service}`"
            );
        }
    }
    Ok(())
}
