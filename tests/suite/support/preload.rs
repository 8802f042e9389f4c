//! Replaces functions of the C library inside a proxy.

use std::process::Command as Program;

use super::{Finished, Proxy};

const INCLUDES: &str = "
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dlfcn.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
";

impl Proxy {
    pub const CAN_PRELOAD: bool = cfg!(all(target_os = "linux", target_env = "gnu"));

    /// Builds `functions`, which are C, into a library that the proxy loads ahead of all others.
    pub fn preloading(self, functions: &str) -> Self {
        std::fs::write(self.dir().join("shim.c"), [INCLUDES, functions].concat()).unwrap();
        let args = ["-shared", "-fPIC", "-o", "shim.so", "shim.c", "-ldl"];
        Finished::run(Program::new("cc").args(args).current_dir(self.dir())).assert_code(0);
        let library = self.dir().join("shim.so");
        self.env("LD_PRELOAD", library.to_str().unwrap())
    }
}
