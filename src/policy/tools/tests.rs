//! Holds our reading of a body to those of servers that keep the first of two keys, or the last, or that ignore case.

use fastrand::Rng;

use super::json_rpc::{Message, parse};

/// As written, and as a parser decodes it.
type Spelling = (&'static str, &'static str);

fn spellings(name: &str) -> Vec<Spelling> {
    match name {
        "method" => vec![
            ("method", "method"),
            ("m\\u0065thod", "method"),
            ("Method", "Method"),
            ("me_thod", "me_thod"),
        ],
        "params" => {
            vec![("params", "params"), ("\\u0070arams", "params"), ("paramſ", "paramſ"), ("PARAMS", "PARAMS")]
        }
        _ => vec![("name", "name"), ("n\\u0061me", "name"), ("Name", "Name"), ("name\\u0000", "name\0")],
    }
}

fn members<T>(random: &mut Rng, name: &str, mut value: impl FnMut(&mut Rng) -> T) -> Vec<(Spelling, T)> {
    let count = random.choice([0, 1, 1, 1, 1, 2]).unwrap();
    (0..count).map(|_| (spellings(name)[random.choice([0, 0, 1, 1, 2, 3]).unwrap()], value(random))).collect()
}

fn read<'a, T>(
    members: &'a [(Spelling, T)],
    name: &str,
    (keeps_last, is_lenient): (bool, bool),
) -> Option<&'a T> {
    let fits = |key: &str| {
        key == name || (is_lenient && key.replace(['_', '\0'], "").to_uppercase() == name.to_uppercase())
    };
    let mut found = members.iter().filter(|((_, key), _)| fits(key)).map(|(_, value)| value);
    if keeps_last { found.next_back() } else { found.next() }
}

#[test]
fn every_server_finds_the_calls_that_we_find() {
    let (mut random, mut calls) = (Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let methods = members(&mut random, "method", |random| {
            random.choice(["tools/call", "tools/call", "ping"]).unwrap()
        });
        let params = members(&mut random, "params", |random| {
            members(random, "name", |random| random.choice(["a", "b"]).unwrap())
        });
        let texts = |members: &[(Spelling, &str)]| {
            members.iter().map(|((key, _), value)| format!(r#""{key}":"{value}""#)).collect::<Vec<_>>()
        };
        let objects =
            params.iter().map(|((key, _), names)| format!(r#""{key}":{{{}}}"#, texts(names).join(",")));
        let response = random.bool().then(|| r#""result":{}"#.to_owned());
        let body = format!(
            "{{{}}}",
            texts(&methods).into_iter().chain(objects).chain(response).collect::<Vec<_>>().join(",")
        );
        let Ok(messages) = parse(&body) else { continue };
        let ours = messages.into_iter().find_map(Message::into_call).map(|call| call.name.into_owned());
        calls += usize::from(ours.is_some());
        for server in [(false, false), (false, true), (true, false), (true, true)] {
            let name = read(&params, "params", server).and_then(|names| read(names, "name", server));
            let theirs = name.filter(|_| read(&methods, "method", server) == Some(&"tools/call"));
            assert_eq!(ours.as_deref(), theirs.copied(), "{body}");
        }
    }
    assert!(calls > 500);
}

#[test]
fn each_call_has_its_own_id_and_arguments() {
    let call = |id: &str, rest: &str| {
        format!(r#"{{"id":{id},"method":"tools/call","p\u0061rams":{{"name":"a"{rest}}}}}"#)
    };
    let long = |length| format!("\"{}\"", "x".repeat(length));
    let cases = [
        (call("-7", r#","\u0061rguments":{"a":{"b":[1]}}"#), "-7".into(), r#"{"a":{"b":[1]}}"#),
        (call(r#""\u0061""#, r#","arguments":null"#), r#""a""#.into(), "{}"),
        (call("1.5", r#","_meta":{"arguments":{"a":1}}"#), "1.5".into(), "{}"),
        (call(&long(254), ""), long(254), "{}"),
        (call(&long(255), ""), "null".into(), "{}"),
        (call(&format!("\"{}\"", r"\u0001".repeat(50)), ""), "null".into(), "{}"),
        (call("[1]", r#","arguments":{"a":2}"#), "null".into(), r#"{"a":2}"#),
    ];
    let batch = format!("[{}]", Vec::from_iter(cases.iter().map(|(json, ..)| json.as_str())).join(","));
    let mut in_batch = parse(&batch).unwrap().into_iter();
    for (json, id, arguments) in &cases {
        for message in [parse(json).unwrap().remove(0), in_batch.next().unwrap()] {
            let call = message.into_call().unwrap();
            assert_eq!((&call.id.to_string(), &*call.arguments().to_string()), (id, *arguments), "{json}");
        }
    }
}

#[test]
fn each_fault_is_named() {
    let deep = format!(r#"{{"method":"ping","params":{}{}}}"#, "[".repeat(200), "]".repeat(200));
    let batch = |count| format!("[{}]", vec![r#"{"method":"ping"}"#; count].join(","));
    assert_eq!(parse(&batch(100)).unwrap().len(), 100);
    for (body, fault) in [
        (r#"{"method":"ping","params":{"a":[{"b":1,"b":2}]}}"#, "is repeated"),
        (r#"{"method":"ping","id":1,"ID":2}"#, "only in case"),
        (r#"{"method":"ping"} {"method":"tools/call"}"#, "after its end"),
        ("\u{FEFF}{\"method\":\"ping\"}", "not JSON"),
        (r#"{"method":"\ud800"}"#, "not JSON"),
        (&deep, "deeper"),
        (r#"{"method":["tools/call"]}"#, "not a string"),
        (r#"{"method":"Tools/Call "}"#, "another way"),
        (r#"{"method":"tools/call","params":["a"]}"#, "`params.name`"),
        (r#"{"method":"tools/call","params":{"name":"a\u0000b"}}"#, "`params.name`"),
        (r#"{"id":1}"#, "no response"),
        (r#"[[{"method":"ping"}]]"#, "not an object"),
        (&batch(0), "from 1 to 100"),
        (&batch(101), "from 1 to 100"),
    ] {
        let cause = parse(body).err().unwrap_or_else(|| panic!("{body}")).cause;
        assert!(cause.contains(fault), "{body}: {cause}");
    }
}
