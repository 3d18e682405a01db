//! Snapshots of what outside programs are written against, so that a change shows in review.
//! To accept one, run the tests with `INSTA_UPDATE=always` and read the diff.

use eyrie::{Mode, Servers, Settings};

use crate::support::*;

#[tokio::test]
async fn openapi_documents() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(11));
    eyrie(folder.path(), &["init", "--public-url", &local(port)]).await.unwrap();
    let file = folder.path().join("eyrie.toml");
    // The webhook and `Mode::Dev` add the routes that are off by default.
    let webhook = "[[identity]]\nname = 'mozilla'\nkind = 'mozilla'\nwebhook = true\n";
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + webhook).unwrap();
    let mut settings = Settings::read(Some(&file), &[]).unwrap();
    settings.node.as_mut().unwrap().apps = None;
    let _servers = Servers::start(&settings, Mode::Dev, Clock::system()).await.unwrap();

    for (name, url) in [("token_server", local(port)), ("node", local(port + 10))] {
        let mut document = get(&format!("{url}/openapi.json")).await.ok();
        document["info"]["version"] = "VERSION".into();
        insta::assert_snapshot!(format!("{name}_openapi"), format!("{document:#}").replace(&url, "URL"));
    }
}

#[tokio::test]
async fn help_of_every_command() {
    let folder = tempfile::tempdir().unwrap();
    let (mut all, mut commands) = (String::new(), vec!["eyrie".to_owned()]);
    while let Some(command) = commands.pop() {
        let arguments: Vec<&str> = command.split(' ').skip(1).chain(["--help"]).collect();
        let help = eyrie(folder.path(), &arguments).await.unwrap();
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names: Vec<&str> = listed.map_while(|line| line.split_whitespace().next()).collect();
        commands.extend(
            names.iter().rev().filter(|name| **name != "help").map(|name| format!("{command} {name}")),
        );
        all += &format!("$ {command} --help\n{help}\n");
    }
    insta::assert_snapshot!("help", all);
}
