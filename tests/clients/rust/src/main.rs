//! redis-rs with its default settings. usage: redis-rs-check PORT plain|cluster

use std::collections::{HashMap, HashSet};

use redis::cluster::ClusterClient;
use redis::{Client, Commands, ConnectionLike, RedisResult, Script};

fn main() -> RedisResult<()> {
    let args: Vec<String> = std::env::args().collect();
    let url = format!("redis://127.0.0.1:{}", args[1]);
    if args[2] == "cluster" {
        return commands(&mut ClusterClient::new([url])?.get_connection()?, "{rs}");
    }
    for (url, prefix) in [(url.clone(), "{rs2}"), (url + "?protocol=resp3", "{rs3}")] {
        let client = Client::open(url)?;
        commands(&mut client.get_connection()?, prefix)?;
        connection_state(&client, prefix)?;
    }
    Ok(())
}

fn commands(connection: &mut impl ConnectionLike, prefix: &str) -> RedisResult<()> {
    let key = |name: &str| format!("{prefix}{name}");
    let () = connection.set_ex(key("binary"), b"\0\xff\r\n", 1000)?;
    assert_eq!(connection.get::<_, Vec<u8>>(key("binary"))?, b"\0\xff\r\n");

    let () = connection.hset(key("hash"), "a", 1)?;
    let hash: HashMap<String, i64> = connection.hgetall(key("hash"))?;
    assert_eq!(hash, HashMap::from([("a".into(), 1)]));
    let refused = connection.incr::<_, _, i64>(key("hash"), 1).unwrap_err();
    assert_eq!(refused.code(), Some("WRONGTYPE"));

    let add = Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    assert_eq!(add.key(key("sum")).arg(5).invoke::<i64>(connection)?, 5);

    let () = connection.rpush(key("queue"), "job")?;
    let (_, job): (String, String) = connection.blpop(key("queue"), 0.0)?;
    assert_eq!(job, "job");
    Ok(())
}

fn connection_state(client: &Client, prefix: &str) -> RedisResult<()> {
    let mut connection = client.get_connection()?;
    let mut pipeline = redis::pipe();
    for n in 0..300 {
        pipeline.set(format!("{prefix}scan:{n}"), n);
    }
    pipeline.exec(&mut connection)?;
    let keys = connection.scan_match(format!("{prefix}scan:*"))?;
    assert_eq!(keys.collect::<RedisResult<HashSet<String>>>()?.len(), 300);

    let sum = format!("{prefix}sum");
    let (doubled,): (i64,) = redis::transaction(&mut connection, &[&sum], |connection, pipe| {
        let old: i64 = connection.get(&sum)?;
        pipe.incr(&sum, old).query(connection)
    })?;
    assert_eq!(doubled, 10);

    let mut subscriber = connection.as_pubsub();
    subscriber.subscribe(prefix)?;
    let () = client.get_connection()?.publish(prefix, "hello")?;
    assert_eq!(subscriber.get_message()?.get_payload::<String>()?, "hello");
    Ok(())
}
