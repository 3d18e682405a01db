use std::path::{Path, PathBuf};
use std::process::Stdio;

use tokio::process::{Child, Command};

use super::{eventually, request};

/// The real binary, in `folder`, with none of this process's settings.
pub fn eyrie_command(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_eyrie"));
    command.args(arguments).current_dir(folder).env_clear().stdin(Stdio::null()).kill_on_drop(true);
    command
}

/// Runs a command to its end, and gives its output, or what it said on failing.
pub async fn eyrie(folder: &Path, arguments: &[&str]) -> Result<String, String> {
    finish(eyrie_command(folder, arguments)).await
}

pub async fn finish(mut command: Command) -> Result<String, String> {
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr) + &text(output.stdout))
    }
}

/// A program that this test started. It is killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn spawn(mut command: Command, folder: &Path) -> Self {
        let log = folder.join(format!("{}.log", eyrie_shared::random_hex::<6>()));
        let file = std::fs::File::create(&log).unwrap();
        let child = command
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .stdin(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        Self {
            child: child.unwrap_or_else(|error| {
                panic!("this test needs {:?}: {error}", command.as_std().get_program())
            }),
            log,
        }
    }

    /// Waits until the server at `url` answers.
    pub async fn serving(mut self, url: &str) -> Self {
        eventually("the server starts", async || {
            assert!(self.child.try_wait().unwrap().is_none(), "{}", self.log());
            request("GET", &format!("{url}/__lbheartbeat__"))
                .send()
                .await
                .is_ok_and(|reply| reply.status().is_success())
        })
        .await;
        self
    }

    /// Waits until something listens on `port`.
    pub async fn listening(mut self, port: u16) -> Self {
        eventually("the port opens", async || {
            assert!(self.child.try_wait().unwrap().is_none(), "{}", self.log());
            tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        self
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub async fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id().unwrap());
        assert!(Command::new("sh").args(["-c", &kill]).status().await.unwrap().success());
    }

    /// `kill -9`.
    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// Like [`Process::kill`], without waiting.
    pub fn start_kill(&mut self) {
        let _ = self.child.start_kill();
    }

    pub async fn succeeds(&mut self) -> bool {
        self.child.wait().await.unwrap().success()
    }
}
