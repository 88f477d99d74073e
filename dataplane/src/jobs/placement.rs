//! Which core visits which device.

use crate::device::NumaNode;

/// Distance costs less than a crowded core. So a core takes at most this many times an even share
/// of the devices, however near they are.
const MAX_SHARES: usize = 2;

/// For each of `devices`, the position of its core in `cores`, which must not be empty. The devices
/// are spread evenly over the cores of their NUMA nodes. Each task begins where the one numbered
/// before it has ended, so that tasks use different cores where there are enough.
pub(super) fn place(
    task_number: usize,
    devices: &[Option<NumaNode>],
    cores: &[Option<NumaNode>],
) -> Vec<usize> {
    let max_load = MAX_SHARES * devices.len().div_ceil(cores.len());
    let mut loads = vec![0; cores.len()];
    let mut placed = vec![None; devices.len()];
    for (device, node) in devices.iter().enumerate().filter(|(_, node)| node.is_some()) {
        let near = Vec::from_iter((0..cores.len()).filter(|&core| cores[core] == *node));
        let neighbours = devices.iter().filter(|other| *other == node).count();
        let core = least_loaded(&near, task_number * neighbours, &loads);
        placed[device] =
            core.filter(|&core| loads[core] < max_load).inspect(|&core| loads[core] += 1);
    }
    let all = Vec::from_iter(0..cores.len());
    let mut anywhere = || {
        let core =
            least_loaded(&all, task_number * devices.len(), &loads).expect("there is a core");
        loads[core] += 1;
        core
    };
    placed.into_iter().map(|core| core.unwrap_or_else(&mut anywhere)).collect()
}

/// Of equally loaded `candidates`, the first from position `start` on, going round.
fn least_loaded(candidates: &[usize], start: usize, loads: &[usize]) -> Option<usize> {
    let (before, after) = candidates.split_at(start.checked_rem(candidates.len())?);
    after.iter().chain(before).copied().min_by_key(|&core| loads[core])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A digit is a node, and anything else is unknown.
    fn placed(task_number: usize, devices: &str, cores: &str) -> Vec<usize> {
        let nodes =
            |text: &str| Vec::from_iter(text.chars().map(|it| it.to_digit(10).map(NumaNode)));
        place(task_number, &nodes(devices), &nodes(cores))
    }

    #[test]
    fn each_device_gets_a_near_core_of_its_own_and_the_next_task_gets_others() {
        assert_eq!(placed(0, "0110", "01010101"), [0, 1, 3, 2]);
        assert_eq!(placed(1, "0110", "01010101"), [4, 5, 7, 6]);
    }

    #[test]
    fn without_nodes_the_devices_are_dealt_out() {
        assert_eq!(placed(0, "?????", "??"), [0, 1, 0, 1, 0]);
        assert_eq!(placed(1, "???", "0000"), [3, 0, 1]);
        assert_eq!(placed(7, "01?", "0"), [0, 0, 0]);
        assert_eq!(placed(7, "", "01"), [0; 0]);
    }

    #[test]
    fn a_device_with_no_near_core_takes_one_that_the_others_have_left() {
        assert_eq!(placed(0, "?20", "001"), [1, 2, 0]);
    }

    #[test]
    fn one_near_core_does_not_get_all_the_devices() {
        assert_eq!(placed(0, "000000", "011111"), [0, 0, 1, 2, 3, 4]);
    }
}
