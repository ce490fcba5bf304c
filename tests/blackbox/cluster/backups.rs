//! Backups of a cluster, and restores.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use dvs_shared::AliasChange;

use super::rig::{NAME, Plan, Rig};
use super::traffic::{config, load, points};
use crate::binary::{Build, Scratch};
use crate::process::{Process, own_loopback};
use crate::vectors::{encode, random};

/// The largest file of vectors in a backup's first shard.
fn vectors_file(dir: &Scratch, backup: &str) -> PathBuf {
    let files = fs::read_dir(dir.path(backup).join("shard-0")).unwrap();
    let files = files.map(|file| file.unwrap().path());
    let vectors = files.filter(|path| path.extension().is_some_and(|it| it == "vectors"));
    vectors.max_by_key(|path| path.metadata().unwrap().len()).unwrap()
}

fn count(dir: &Scratch, target: &str) -> u64 {
    dir.ok(&format!("info {target} --json")).json()["points"].as_u64().unwrap()
}

/// The collection folder `c`, and its backup `saved`.
fn backed_up_folder() -> Scratch {
    let dir = Scratch::new();
    dir.write("base.fbin", encode("fbin", &random(600, 16, 1)));
    dir.write("new.fbin", encode("fbin", &random(5, 16, 2)));
    dir.ok("build base.fbin --out c --shards 2");
    dir.ok("backup c saved");
    dir
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_backup_keeps_the_files_it_has_unless_the_collection_was_made_again() {
    let rig = Rig::start(Plan::of(1)).await;
    let (dir, backup) = (&rig.site.dir, format!("backup {}/{NAME} saved", rig.url()));
    load(&rig.client, config(6, 1), 1800).await;
    dir.ok(&backup);
    dir.ok("verify saved");
    let inode = || vectors_file(dir, "saved").metadata().unwrap().ino();
    let before = inode();
    rig.client.upsert(NAME, points(1800..1810)).await.unwrap();
    let said = dir.ok(&backup).stderr;
    assert!(said.contains("1,810 points") && said.contains("fetched"), "{said}");
    assert!(!said.contains("kept 0 B") && inode() == before, "{said}");
    assert!(dir.names().iter().all(|name| !name.starts_with('.')), "{:?}", dir.names());

    rig.client.drop_collection(NAME).await.unwrap();
    rig.client.create(NAME, config(6, 1)).await.unwrap();
    dir.fails(&backup, &["saved already exists", "another collection"]);
    assert_eq!(count(dir, "saved"), 1810);
    assert!(dir.names().iter().all(|name| !name.starts_with('.')), "{:?}", dir.names());
}

#[test]
fn a_backup_replaces_nothing_but_an_untouched_backup_of_the_same_collection() {
    let dir = backed_up_folder();
    dir.ok("build base.fbin --out other --shards 2");
    dir.fails("backup c other", &["other already exists"]);
    dir.fails("backup other saved", &["another collection"]);
    dir.write("saved/notes.txt", "mine");
    dir.fails("backup c saved", &["notes.txt"]);
    fs::remove_file(dir.path("saved/notes.txt")).unwrap();

    dir.ok("upsert c new.fbin --first-id 600");
    dir.ok("backup c saved");
    dir.ok("compact saved");
    dir.ok("backup c saved");
    dir.ok("upsert saved new.fbin --first-id 700");
    dir.fails("backup c saved", &["written to"]);
    assert_eq!(count(&dir, "saved"), 610);
}

#[test]
fn a_backup_mends_a_kept_file_that_is_damaged_and_clears_up_after_a_crash() {
    let dir = backed_up_folder();
    let path = vectors_file(&dir, "saved");
    let mut bytes = fs::read(&path).unwrap();
    bytes[4096 + 100] ^= 1;
    fs::write(&path, bytes).unwrap();
    // As after a crash between the two renames of a file system that cannot swap folders.
    fs::rename(dir.path("saved"), dir.path(".saved.old")).unwrap();
    fs::create_dir_all(dir.path(".saved.partial/shard-0")).unwrap();
    dir.write(".saved.partial/unfinished", "");

    let said = dir.ok("backup c saved").stderr;
    assert!(said.contains("fetching all of shard 0") && said.contains("kept"), "{said}");
    dir.ok("verify saved");
    assert_eq!(dir.names(), ["base.fbin", "c", "new.fbin", "saved"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_brings_settings_and_free_aliases_back_and_says_what_it_could_not() {
    let rig = Rig::start(Plan::of(2)).await;
    let (dir, url, client) = (&rig.site.dir, rig.url(), &rig.client);
    let mut original = config(1, 2);
    original.min_in_sync = 2;
    load(client, original.clone(), 100).await;
    let set = |alias: &str| AliasChange::Set { alias: alias.into(), collection: NAME.into() };
    client.change_aliases(vec![set("free"), set("taken")]).await.unwrap();
    dir.ok(&format!("backup {url}/free saved"));
    client.change_aliases(vec![AliasChange::Remove("free".into())]).await.unwrap();

    let said = dir.ok(&format!("restore saved {url}/two --replicas 2")).stderr;
    assert!(said.contains(r#"alias "taken" is not restored"#), "{said}");
    assert!(!said.contains("the original"), "{said}");
    assert_eq!(client.describe("two").await.unwrap().config, original);
    let aliases = [("free", "two"), ("taken", NAME)].map(|(a, b)| (a.to_owned(), b.to_owned()));
    assert_eq!(client.aliases().await.unwrap(), BTreeMap::from(aliases));

    let said = dir.ok(&format!("restore saved {url}/one")).stderr;
    assert!(said.contains("had 2 replicas") && said.contains("waits for 1"), "{said}");
    assert_eq!(client.describe("one").await.unwrap().config, config(1, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_released_server_serves_a_backup_and_is_backed_up_and_restored_to() {
    let (mut dir, host) = (backed_up_folder(), own_loopback());
    fs::create_dir(dir.path("root")).unwrap();
    fs::rename(dir.path("saved"), dir.path("root/c")).unwrap();
    let line = format!("serve --data root --listen {host}:7000 --http {host}:7001");
    let server = Process::spawn(&mut dir.using(Build::Released).command(&line), dir.path("log"));
    let _server = server.listening_on(&format!("{host}:7000")).await;

    let (dir, url) = (dir.using(Build::Current), format!("dvs://{host}:7000"));
    dir.ok(&format!("backup {url}/c saved"));
    dir.fails(&format!("backup {url}/c saved"), &["already exists", "0.1.0"]);
    dir.ok(&format!("restore saved {url}/again"));
    assert_eq!(count(dir, &format!("{url}/again")), 600);
}
