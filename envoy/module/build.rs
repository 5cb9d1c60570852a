//! Two settings for the linker.

fn main() {
    // `packaging/tune-module` needs these records to move code about. Envoy does not load them.
    if std::env::var("PROFILE").is_ok_and(|profile| profile == "release") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,--emit-relocs");
    }
    // The engine's threads run our code until the process ends, so the library must never be unloaded.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
