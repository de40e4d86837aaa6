//! A program written against the released libraries compiles with this build's, and works with the
//! gateway of either version.

mod program;

use rekey_testbed::Gateway;

use crate::release::released;

#[test]
fn released_program_works_with_this_gateway() {
    let gateway = Gateway::start();
    program::run(&gateway.config()).unwrap();
}

#[test]
fn released_program_works_with_the_released_gateway() {
    let Some(old) = released() else { return };
    let gateway = Gateway::init_by(old).started();
    program::run(&gateway.config()).unwrap();
}
