//! Compiles our own protobuf messages. `protox` does the parsing, so no `protoc` is needed.

#[cfg(not(feature = "server"))]
fn main() {}

#[cfg(feature = "server")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let messages = protox::compile(["check.proto", "session.proto"], ["proto"])?;
    // Sessions hold secrets, which `Debug` would let into a log.
    Ok(prost_build::Config::new()
        .skip_debug([".portcullis.v1"])
        .bytes([".portcullis.check"])
        .boxed(".portcullis.check.CheckRequest.attributes")
        .compile_fds(messages)?)
}
