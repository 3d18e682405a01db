//! PostgreSQL servers of a test's own.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use eyrie_shared::db::Database;
use tokio::process::Command;

use super::{Process, Store, eventually, finish, free_ports};

fn output(program: &str, arguments: &[&str]) -> String {
    let output = std::process::Command::new(program).args(arguments).output();
    let output = output.unwrap_or_else(|error| panic!("this test needs {program}: {error}"));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

pub static POSTGRES_PROGRAMS: LazyLock<String> = LazyLock::new(|| output("pg_config", &["--bindir"]));

/// PostgreSQL and PgBouncer refuse to run as root, so root runs them as this user and group.
static OWNER: LazyLock<Option<[u32; 2]>> = LazyLock::new(|| {
    (output("id", &["-u"]) == "0")
        .then(|| ["-u", "-g"].map(|id| output("id", &[id, "postgres"]).parse().unwrap()))
});

/// A folder for a server's files. Every user may reach the socket in it.
pub fn server_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    give_to_server(folder.path(), 0o755);
    folder
}

pub fn give_to_server(path: &Path, mode: u32) {
    std::fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    std::os::unix::fs::chown(path, OWNER.map(|[user, _]| user), None).unwrap();
}

pub fn server_command(program: &str, folder: &Path) -> Command {
    let mut command = Command::new(program);
    let path = format!("{}:/usr/sbin:/usr/bin:/bin", *POSTGRES_PROGRAMS);
    command.env_clear().env("PATH", path).env("HOME", folder).current_dir(folder);
    if let Some([user, group]) = *OWNER {
        command.uid(user).gid(group);
    }
    command
}

/// `kill -9` for the server that runs on this data, and for each of its processes.
pub fn crash_postgres(data: &Path) {
    let Ok(lock_file) = std::fs::read_to_string(data.join("postmaster.pid")) else { return };
    let id = lock_file.lines().next().unwrap_or_default();
    // Stopped first, so that it starts no further process.
    output("sh", &["-c", &format!("kill -STOP {id} && kill -9 {id} $(cat /proc/{id}/task/{id}/children)")]);
    // The id may soon be another program's.
    std::fs::remove_file(data.join("postmaster.pid")).unwrap();
}

pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    pub folder: tempfile::TempDir,
}

impl Postgres {
    /// It trusts whoever connects, until `pg_hba.conf` is changed.
    pub async fn install() -> Self {
        let folder = server_folder();
        let mut initdb = server_command("initdb", folder.path());
        initdb.args("--pgdata=data --username=postgres --auth=trust --no-sync --encoding=UTF8".split(' '));
        finish(initdb).await.unwrap();
        Self { port: free_ports(1), process: None, folder }
    }

    /// Starts it with these settings, after a crash if it was running.
    pub async fn start(&mut self, settings: &[&str]) {
        let (folder, port) = (self.folder.path().to_owned(), self.port);
        self.crash().await;
        let mut postgres = server_command("postgres", &folder);
        postgres.args(["-D", "data", "-h", "127.0.0.1", "-p", &port.to_string(), "-k"]).arg(&folder);
        postgres.args(settings.iter().flat_map(|setting| ["-c", setting]));
        self.process = Some(Process::spawn(postgres, &folder).listening(port).await);
        let database = Database::new(self.admin("postgres").url.parse().unwrap(), Default::default());
        eventually("PostgreSQL is ready", async || database.ping().await.is_ok()).await;
    }

    pub async fn crash(&mut self) {
        crash_postgres(&self.data());
        if let Some(mut process) = self.process.take() {
            process.succeeds().await;
        }
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// Its superuser's way into a database, by the socket.
    pub fn admin(&self, database: &str) -> Store {
        Store::at(format!(
            "postgres://postgres@/{database}?host={}&port={}",
            self.folder.path().display(),
            self.port
        ))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        crash_postgres(&self.data());
    }
}
