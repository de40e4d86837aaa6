//! The shape that `docs/architecture.md` gives the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// For each top-level module, those that it names.
type Uses = BTreeMap<String, BTreeSet<String>>;

#[test]
fn top_level_modules_depend_one_way() {
    let mut circles: Vec<_> = source_folders()
        .into_iter()
        .map(|source| (in_circles(uses(&source)), source))
        .collect();
    circles.retain(|(modules, _)| !modules.is_empty());
    assert!(circles.is_empty(), "{circles:?}");
}

#[test]
fn no_crate_holds_over_a_quarter_of_the_source() {
    let lines = |folder: &PathBuf| -> usize {
        let files = rust_files(folder);
        files.iter().map(|file| read(file).lines().count()).sum()
    };
    let folders = source_folders();
    let total: usize = folders.iter().map(lines).sum();
    for folder in &folders {
        assert!(4 * lines(folder) <= total, "{folder:?}");
    }
}

#[test]
fn the_architecture_page_names_files_that_exist() {
    let (page, mut folder) = (read(&root().join("docs/architecture.md")), root());
    let quoted = page.split('`').skip(1).step_by(2);
    let files: Vec<_> = quoted.filter(|text| text.ends_with(".rs")).collect();
    assert!(!files.is_empty());
    for file in files {
        // A bare name lies beside the file before it.
        let path = if file.contains('/') {
            root().join(file)
        } else {
            folder.join(file)
        };
        assert!(path.is_file(), "{path:?}");
        folder = path.parent().unwrap().to_owned();
    }
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn read(file: &Path) -> String {
    fs::read_to_string(file).unwrap()
}

fn source_folders() -> Vec<PathBuf> {
    let manifest = read(&root().join("Cargo.toml"));
    let (_, members) = manifest.split_once("\nmembers = [").unwrap();
    let (members, _) = members.split_once(']').unwrap();
    let names = members.split('"').skip(1).step_by(2);
    names.map(|name| root().join(name).join("src")).collect()
}

fn rust_files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| rust_files(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|kind| kind == "rs") => vec![path.to_owned()],
        Err(_) => Vec::new(),
    }
}

/// A file's code without comments, and without the tests at its end.
fn code(file: &Path) -> String {
    let text = read(file);
    let (code, _) = text
        .split_once("#[cfg(test)]\nmod tests {")
        .unwrap_or((&text, ""));
    let lines = code
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    lines.collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty())
}

/// The first segment of a path, or of each path in a braced list.
fn first_segments(path: &str) -> Vec<&str> {
    let Some(list) = path.strip_prefix('{') else {
        return words(path).take(1).collect();
    };
    let (mut found, mut depth) = (first_segments(list), 0);
    for (at, character) in list.char_indices() {
        match character {
            '{' => depth += 1,
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            ',' if depth == 0 && !list[at + 1..].trim_start().starts_with('}') => {
                found.extend(words(&list[at..]).next())
            }
            _ => {}
        }
    }
    found
}

fn uses(source: &Path) -> Uses {
    // An item that the crate's root re-exports counts as its module.
    let library = Some(source.join("lib.rs")).filter(|file| file.exists());
    let library = library.map(|file| code(&file)).unwrap_or_default();
    let mut homes = BTreeMap::new();
    for statement in library
        .split(';')
        .filter_map(|text| text.split_once("use "))
    {
        let mut names = words(statement.1).filter(|&word| word != "self" && word != "crate");
        let module = names.next().unwrap();
        homes.extend(
            names
                .filter(|name| !source.join(format!("{name}.rs")).exists())
                .map(|name| (name, module)),
        );
    }

    let mut uses = Uses::new();
    for file in rust_files(source) {
        let inside = file.strip_prefix(source).unwrap().with_extension("");
        let parts: Vec<_> = inside.iter().map(|part| part.to_str().unwrap()).collect();
        if parts.contains(&"tests") || parts[0] == "bin" {
            continue;
        }
        let is_top = matches!(parts[..], [_] | [_, "mod"]);
        let (code, named) = (code(&file), uses.entry(parts[0].to_owned()).or_default());
        let from_top = code.split("super::").skip(1).filter(|_| is_top);
        for name in code
            .split("crate::")
            .skip(1)
            .chain(from_top)
            .flat_map(first_segments)
        {
            let module = homes.get(name).copied().unwrap_or(name);
            named.extend((module != parts[0]).then(|| module.to_owned()));
        }
    }
    uses
}

/// What is left once every module that cannot be part of a circle has been taken away.
fn in_circles(mut uses: Uses) -> Uses {
    loop {
        let before = uses.clone();
        uses.retain(|module, named| {
            named.retain(|other| before.contains_key(other));
            !named.is_empty() && before.values().any(|named| named.contains(module))
        });
        if uses == before {
            return uses;
        }
    }
}
