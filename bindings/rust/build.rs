//! Compiles the heap into a static library. `lib` and `include` are links to the project's folders,
//! so that `cargo vendor` takes them along.

use std::path::{Path, PathBuf};
use std::process::{exit, Command, Stdio};
use std::sync::Mutex;
use std::{env, fs, thread};

type Outcome<T = ()> = Result<T, String>;

/// The heap is optimised even in a debug build. lib/meson.build explains the flags.
const FLAGS: &str = "-std=c11 -O2 -ftree-vectorize -fPIC -fvisibility=hidden -Iinclude -Ilib";
const JUMP_PADDING: [&str; 2] = [
    "-Wa,-mbranches-within-32B-boundaries",
    "-mbranches-within-32B-boundaries",
];

/// The part of liburcu that the heap links, and what its `configure` would say of Linux.
const URCU_FILES: [&str; 2] = ["src/wfcqueue.c", "src/wfstack.c"];
const URCU_CONFIG: &str = "#define CONFIG_RCU_SMP 1\n#define CONFIG_RCU_HAVE_CLOCK_GETTIME 1\n";

fn from_cargo(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn is_musl() -> bool {
    from_cargo("CARGO_CFG_TARGET_ENV") == "musl"
}

fn lacking_urcu(reason: &str) -> String {
    let needs = if is_musl() && from_cargo("TARGET") != from_cargo("HOST") {
        "a C compiler for musl (musl-tools on Debian), which CC may name, and"
    } else {
        "a C compiler, which CC may name, and liburcu's development package with its static \
         library (liburcu-dev on Debian), or else"
    };
    format!(
        "the heap needs {needs} liburcu's source: unpack userspace-rcu-0.13.2.tar.bz2 from \
         https://lttng.org/files/urcu/, and set EBB_URCU_SOURCE to that folder's full path.\n{reason}"
    )
}

/// Reads `CC` and its like, under the names that are usual for build scripts.
fn setting(name: &str, default: &str) -> Vec<String> {
    let target = from_cargo("TARGET");
    let is_native = target == from_cargo("HOST");
    let names = [
        format!("{name}_{target}"),
        format!("{name}_{}", target.replace('-', "_")),
        format!("{}_{name}", if is_native { "HOST" } else { "TARGET" }),
        name.to_owned(),
    ];
    for name in &names {
        println!("cargo:rerun-if-env-changed={name}");
    }
    let given = names
        .iter()
        .map(|name| from_cargo(name))
        .find(|value| !value.trim().is_empty());
    words(given.as_deref().unwrap_or(default))
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(str::to_owned).collect()
}

fn default_compiler() -> String {
    let machine = from_cargo("CARGO_CFG_TARGET_ARCH");
    if from_cargo("TARGET") == from_cargo("HOST") {
        "cc".to_owned()
    } else {
        format!("{machine}-linux-{}-gcc", from_cargo("CARGO_CFG_TARGET_ENV"))
    }
}

/// The words of each line of a list in `lib`, without its comments.
fn read_list(name: &str) -> Outcome<Vec<Vec<String>>> {
    let text = fs::read_to_string(Path::new("lib").join(name))
        .map_err(|error| format!("cannot read lib/{name}: {error}"))?;
    Ok(text
        .lines()
        .map(|line| words(line.split('#').next().unwrap_or_default()))
        .filter(|line| !line.is_empty())
        .collect())
}

fn write(path: &Path, text: &str) -> Outcome {
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(path, text))
        .map_err(|error| format!("cannot write {}: {error}", path.display()))
}

fn command(words: &[String]) -> Command {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).stdin(Stdio::null());
    command
}

fn run(command: &mut Command) -> Outcome {
    let output = command
        .output()
        .map_err(|error| format!("cannot run {:?}: {error}", command.get_program()))?;
    if output.status.success() {
        return Ok(());
    }
    let messages = String::from_utf8_lossy(&output.stderr);
    Err(format!("{command:?} failed:\n{messages}"))
}

fn compile(compiler: &[String], source: &Path, object: &Path) -> Outcome {
    run(command(compiler)
        .arg("-c")
        .arg(source)
        .arg("-o")
        .arg(object))
}

/// Whether the compiler finds the header. The error is its own message.
fn probe(compiler: &[String], out: &Path, header: &str) -> Outcome {
    let source = out.join("probe.c");
    write(&source, &format!("#include <{header}>\n"))?;
    compile(compiler, &source, &out.join("probe.o"))
}

/// Debian's musl-gcc hides the kernel's headers. Links show those alone, and none of glibc's.
fn show_kernel_headers(out: &Path) -> Outcome<String> {
    let links = out.join("kernel-headers");
    let asm = format!("{}-linux-gnu/asm", from_cargo("CARGO_CFG_TARGET_ARCH"));
    run(Command::new("mkdir").arg("-p").arg(&links))?;
    run(Command::new("ln")
        .arg("-sf")
        .args(["linux", "asm-generic", &asm].map(|name| Path::new("/usr/include").join(name)))
        .arg(&links))?;
    Ok(format!("-idirafter{}", links.display()))
}

/// The compiler with all its flags, once it is known to find liburcu.
fn find_compiler(out: &Path, urcu_source: Option<&Path>) -> Outcome<Vec<String>> {
    let mut compiler = setting("CC", &default_compiler());
    compiler.extend(setting("CFLAGS", ""));
    compiler.extend(words(FLAGS));
    compiler.extend(read_list("flags.txt")?.concat());
    if from_cargo("DEBUG") == "true" {
        compiler.push("-g".to_owned());
    }
    if is_musl() && probe(&compiler, out, "linux/futex.h").is_err() {
        compiler.push(show_kernel_headers(out)?);
    }
    if let Some(source) = urcu_source {
        write(&out.join("urcu/config.h"), URCU_CONFIG)?;
        for folder in [out, &source.join("include")] {
            compiler.push(format!("-isystem{}", folder.display()));
        }
    }

    probe(&compiler, out, "urcu/wfstack.h").map_err(|reason| lacking_urcu(&reason))?;
    Ok(JUMP_PADDING
        .iter()
        .map(|flag| [compiler.clone(), words(flag)].concat())
        .find(|padding| probe(padding, out, "urcu/wfstack.h").is_ok())
        .unwrap_or(compiler))
}

fn sources() -> Outcome<Vec<PathBuf>> {
    let overrides = env::var_os("CARGO_FEATURE_OVERRIDE").is_some()
        && env::var_os("CARGO_CFG_SANITIZE").is_none();
    let is_wanted =
        |group: &String| group == "base" || group == "heap" || (overrides && group == "libc");
    Ok(read_list("sources.txt")?
        .iter()
        .filter(|line| line[1..].iter().any(is_wanted))
        .map(|line| Path::new("lib").join(&line[0]))
        .chain(overrides.then(|| "src/programs_only.c".into()))
        .collect())
}

fn compile_all(compiler: &[String], sources: &[PathBuf], objects: &[PathBuf]) -> Outcome {
    let queue = Mutex::new(sources.iter().zip(objects));
    let next = || queue.lock().ok().and_then(|mut queue| queue.next());
    let work =
        || std::iter::from_fn(next).try_for_each(|(source, to)| compile(compiler, source, to));
    thread::scope(|scope| {
        let workers: Vec<_> = (0..from_cargo("NUM_JOBS").parse().unwrap_or(1))
            .map(|_| scope.spawn(work))
            .collect();
        workers
            .into_iter()
            .try_for_each(|worker| worker.join().map_err(|_| "a worker panicked")?)
    })
}

fn build() -> Outcome {
    if from_cargo("CARGO_CFG_TARGET_OS") != "linux"
        || from_cargo("CARGO_CFG_TARGET_POINTER_WIDTH") != "64"
    {
        return Err("the heap runs on 64-bit Linux only".to_owned());
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("cargo has set no OUT_DIR")?);
    let urcu_source = env::var_os("EBB_URCU_SOURCE").map(PathBuf::from);
    let compiler = find_compiler(&out, urcu_source.as_deref())?;
    let mut sources = sources()?;
    if let Some(folder) = &urcu_source {
        sources.extend(URCU_FILES.map(|file| folder.join(file)));
    }
    let objects: Vec<_> = (0..sources.len())
        .map(|index| out.join(format!("{index}.o")))
        .collect();
    compile_all(&compiler, &sources, &objects)?;

    // As one object, with liburcu in it, the heap is linked whole by whoever names any of it. So C
    // code gets its malloc with every linker, and from a staticlib too.
    let whole = out.join("ebbmalloc.o");
    run(command(&compiler)
        .args(["-r", "-nostdlib", "-o"])
        .arg(&whole)
        .args(&objects)
        .args(urcu_source.is_none().then_some("-l:liburcu-common.a")))
    .map_err(|reason| lacking_urcu(&reason))?;
    run(command(&setting("AR", "ar"))
        .arg("rs")
        .arg(out.join("libebbmalloc-whole.a"))
        .arg(&whole))?;

    println!("cargo:rerun-if-env-changed=EBB_URCU_SOURCE");
    for path in ["include", "lib", "src/programs_only.c"] {
        println!("cargo:rerun-if-changed={path}");
    }
    println!("cargo:rustc-link-search=native={}", out.display());
    println!("cargo:rustc-link-lib=static=ebbmalloc-whole");
    Ok(())
}

fn main() {
    if let Err(reason) = build() {
        eprintln!("ebbmalloc: {reason}");
        exit(1);
    }
}
