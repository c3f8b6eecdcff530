#![cfg(test)]

use std::net::TcpStream;

use pglarder_cluster::{Cluster, Error};

fn psql(cluster: &Cluster, target: &str, sql: &str) -> String {
    let output = cluster.command("psql").args(["-XAtqw", "-c", sql, target]).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap().trim().into()
}

#[test]
fn follows_its_description() {
    let cluster = Cluster::builder()
        .setting("cluster_name", r"it's a \ name")
        .hba("host template1 all 127.0.0.1/32 reject")
        .file("note", "hello")
        .start()
        .unwrap();
    let url = cluster.url("postgres", "postgres");
    assert_eq!(psql(&cluster, &url, "SHOW wal_level"), "logical");
    assert_eq!(psql(&cluster, &url, "SHOW cluster_name"), r"it's a \ name");
    assert_eq!(psql(&cluster, &url, "SELECT pg_read_file('note')"), "hello");
    assert!(psql(&cluster, &cluster.url("postgres", "template1"), "SELECT 1").contains("rejects connection"));
    let socket = format!("host={} port={} user=postgres", cluster.directory().display(), cluster.port());
    assert_eq!(psql(&cluster, &socket, "SELECT inet_client_addr() IS NULL"), "t");
    assert!(matches!(cluster.install("../note", ""), Err(Error::FileName(_))));
}

#[test]
fn keeps_its_data_until_dropped() {
    let cluster = Cluster::start().unwrap();
    let (url, port) = (cluster.url("postgres", "postgres"), cluster.port());
    psql(&cluster, &url, "CREATE TABLE t AS SELECT 7");
    cluster.crash().unwrap();
    assert!(TcpStream::connect(("127.0.0.1", port)).is_err());
    cluster.restart().unwrap();
    cluster.restart().unwrap();
    assert_eq!(psql(&cluster, &url, "TABLE t"), "7");
    let directory = cluster.directory().to_owned();
    drop(cluster);
    assert!(!directory.exists());
    assert!(TcpStream::connect(("127.0.0.1", port)).is_err());
}

#[test]
fn a_bad_setting_is_named() {
    let error = Cluster::builder().setting("wal_level", "loud").start().unwrap_err();
    assert!(error.to_string().contains("wal_level"), "{error}");
}
