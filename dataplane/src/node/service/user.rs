//! Giving up root for the configured `user`.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::{io, mem, ptr};

use anyhow::{anyhow, bail, ensure};
use rustix::process::geteuid;

/// Swift's, where no file names one.
const DEFAULT_USER: &str = "swift";

#[derive(Debug, PartialEq)]
struct Account {
    name: CString,
    uid: u32,
    gid: u32,
}

/// Makes the process `user` for good, on all its threads. Call it before any file is created,
/// since that user must be able to change them all.
pub fn switch_to(user: Option<&str>) -> anyhow::Result<()> {
    let Some(account) = choose(user, geteuid().as_raw(), look_up)? else { return Ok(()) };
    // SAFETY: the name is a C string that outlives the call. The other calls take no pointers.
    let is_done = unsafe {
        libc::initgroups(account.name.as_ptr(), account.gid) == 0
            && libc::setgid(account.gid) == 0
            && libc::setuid(account.uid) == 0
    };
    let error = io::Error::last_os_error();
    let name = account.name;
    ensure!(
        is_done,
        "can't become the user {name:?}: {error}; start as that user, or change `user`"
    );
    Ok(())
}

/// The account to change to, if any. Swift would not start without a user `swift` to fall back on.
fn choose(
    user: Option<&str>,
    own_uid: u32,
    look_up: impl Fn(&str) -> Option<Account>,
) -> anyhow::Result<Option<Account>> {
    let account = match user {
        None if own_uid == 0 => look_up(DEFAULT_USER),
        None => None,
        // It may have no name, as in a container.
        Some(user) if user.parse() == Ok(own_uid) => None,
        Some(user) => Some(look_up(user).ok_or_else(|| {
            anyhow!("this host has no user {user:?}; add it, or set `user` to the devices' owner")
        })?),
    };
    match account.filter(|account| account.uid != own_uid) {
        Some(Account { name, .. }) if own_uid != 0 => {
            bail!("only root can become the user {name:?}; start as either, or change `user`")
        }
        account => Ok(account),
    }
}

/// By name or by number.
fn look_up(user: &str) -> Option<Account> {
    let name = CString::new(user).ok()?;
    let mut strings = vec![0; 64 << 10];
    let room = strings.as_mut_ptr();
    let length = strings.len();
    let mut found = ptr::null_mut();
    // SAFETY: all zeros is a valid `passwd`. The calls write only to it, to `found` and within
    // `strings`, where the entry's name then lies until it has been copied.
    unsafe {
        let mut entry: libc::passwd = mem::zeroed();
        match user.parse() {
            Ok(uid) => libc::getpwuid_r(uid, &mut entry, room, length, &mut found),
            Err(_) => libc::getpwnam_r(name.as_ptr(), &mut entry, room, length, &mut found),
        };
        let name = (!found.is_null()).then(|| CStr::from_ptr(entry.pw_name).to_owned())?;
        Some(Account { name, uid: entry.pw_uid, gid: entry.pw_gid })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(user: Option<&str>, own_uid: u32, known: &str) -> Result<Option<u32>, String> {
        let look_up =
            |name: &str| (name == known).then(|| Account { name: c"it".into(), uid: 7, gid: 7 });
        let account = choose(user, own_uid, look_up).map_err(|error| error.to_string())?;
        Ok(account.map(|account| account.uid))
    }

    #[test]
    fn root_falls_back_on_swifts_user_only_where_there_is_one() {
        assert_eq!(chosen(None, 0, "swift"), Ok(Some(7)));
        assert_eq!(chosen(None, 0, "other"), Ok(None));
        assert_eq!(chosen(None, 1000, "swift"), Ok(None));
    }

    #[test]
    fn a_named_user_is_taken_or_refused() {
        assert_eq!(chosen(Some("store"), 0, "store"), Ok(Some(7)));
        assert_eq!(chosen(Some("store"), 7, "store"), Ok(None));
        assert_eq!(chosen(Some("1000"), 1000, "store"), Ok(None));
        assert!(chosen(Some("store"), 1000, "store").unwrap_err().contains("only root"));
        assert!(chosen(Some("stroe"), 0, "store").unwrap_err().contains("no user \"stroe\""));
    }

    #[test]
    fn a_user_is_found_by_name_or_number() {
        assert_eq!(look_up("0"), Some(Account { name: c"root".into(), uid: 0, gid: 0 }));
        assert_eq!((look_up("root"), look_up("no such user")), (look_up("0"), None));
    }
}
