use super::*;

fn join(map: &mut ClusterMap, name: &str) -> MasterId {
    let address = "127.0.0.1:1".parse().unwrap();
    let id = map.join(Member {
        id: MasterId(0),
        name: name.into(),
        zone: name.split_once('@').map(|(_, zone)| zone.into()),
        peer_address: address,
        client_address: address,
        standing: Standing::Joining,
        draining: false,
        epoch: 0,
        lease_ms: 500,
        end: None,
        salvage: false,
    });
    map.settle();
    id
}

fn set(map: &mut ClusterMap, id: MasterId, standing: Standing) {
    map.alive_mut(id).unwrap().standing = standing;
    map.settle();
}

fn founded() -> (ClusterMap, [MasterId; 4]) {
    let mut map = ClusterMap::new(Seed(1), 4);
    let ids = ["a@x", "b@x", "c@y", "d@z"].map(|name| join(&mut map, name));
    for id in ids {
        assert_eq!(map.server(Slot(0)), None, "no slot is served before every founder is up");
        set(&mut map, id, Standing::Up);
    }
    (map, ids)
}

fn count(map: &ClusterMap, master: MasterId, logs: &[MasterId]) -> usize {
    map.slots_where(|slot| {
        slot.master == Some(master) && slot.logs.iter().map(|it| &it.log).eq(logs)
    })
    .len()
}

fn tenure(log: MasterId) -> Tenure {
    Tenure { log, since: SegmentId(0) }
}

#[test]
fn a_dead_masters_slots_are_split_and_keep_their_log_through_a_second_death() {
    let (mut map, [a, b, c, d]) = founded();
    assert_eq!([a, b, c, d].map(|id| count(&map, id, &[id])), [1024; 4]);
    set(&mut map, a, Standing::Dead);
    assert_eq!([b, c, d].map(|id| count(&map, id, &[a])), [342, 341, 341]);
    set(&mut map, b, Standing::Dead);
    assert_eq!(count(&map, c, &[a]) + count(&map, d, &[a]), 1024);
    assert_eq!(count(&map, c, &[b]) + count(&map, d, &[b]), 1024);
    assert!(!map.is_recovered(a) && map.alive_mut(a).is_none());
    map.slots.iter_mut().for_each(|slot| *slot = Placement::settled(tenure(slot.master.unwrap())));
    assert!(map.is_recovered(a) && !map.is_recovered(c) && !map.is_recovered(MasterId(99)));
}

#[test]
fn a_restarted_node_gets_its_slots_back_once_its_first_head_is_replicated() {
    let (mut map, [a, ..]) = founded();
    let again = join(&mut map, "a@x");
    assert_eq!((count(&map, a, &[a]), map.server(Slot(0))), (1024, None));
    set(&mut map, again, Standing::Up);
    assert_eq!(count(&map, again, &[a]), 1024);
    assert_eq!(
        serde_json::from_str::<ClusterMap>(&serde_json::to_string(&map).unwrap()).unwrap(),
        map
    );
}

#[test]
fn a_dead_takers_slots_go_back_only_if_it_never_served_them() {
    let (mut map, [a, b, c, d]) = founded();
    map.spread(&[Slot(0), Slot(1)].into_iter().collect(), &[b]);
    map.slots[1] =
        Placement { master: Some(b), serving: true, logs: [tenure(a), tenure(b)].into() };
    set(&mut map, b, Standing::Dead);
    assert_eq!(map.server(Slot(0)), Some(a));
    assert_eq!(count(&map, c, &[a, b]) + count(&map, d, &[a, b]), 1);
}

#[test]
fn moves_even_out_the_shares_and_empty_a_draining_node() {
    let (mut map, [a, ..]) = founded();
    let balance = |map: &mut ClusterMap| loop {
        let moves =
            |taker| map.next_move(taker, false).map(|(donor, count)| (taker, donor.id, count));
        let Some((taker, donor, count)) = map.takers().find_map(moves) else { break map.shares() };
        let slots = map.slots.iter_mut().filter(|slot| slot.master == Some(donor));
        slots.take(count).for_each(|slot| *slot = Placement::settled(tenure(taker)));
    };
    let e = join(&mut map, "e");
    set(&mut map, e, Standing::Up);
    assert!(balance(&mut map).values().all(|share| (819..=820).contains(share)));
    map.alive_mut(a).unwrap().draining = true;
    assert_eq!(balance(&mut map).into_values().collect::<Vec<_>>(), [1024; 4]);
    set(&mut map, a, Standing::Dead);
    assert!(map.member(a).is_none(), "a drained node is not shown as down");
}

#[test]
fn backups_avoid_the_masters_zone_and_draining_nodes() {
    let (mut map, [a, b, c, d]) = founded();
    let backups = |map: &ClusterMap, counts| -> Vec<_> {
        map.backups(a, map.alive().skip(1), counts).iter().map(|member| member.id).collect()
    };
    assert_eq!((backups(&map, (1, 2)), backups(&map, (1, 3))), (vec![c, d], vec![c, d, b]));
    map.alive_mut(c).unwrap().draining = true;
    assert_eq!((backups(&map, (1, 3)), backups(&map, (3, 3))), (vec![d, b], vec![d, b, c]));
}

#[test]
fn format_1_reads_whether_a_slot_is_served_or_being_recovered() {
    let json = r#"{"seed":1,"initial_nodes":2,"next_master":3,"members":[],
        "slots":[[1,{"master":2,"source":1}],[4095,{"master":2,"source":null}]]}"#;
    let (map, [dead, heir]) =
        (serde_json::from_str::<ClusterMap>(json).unwrap(), [1, 2].map(MasterId));
    assert_eq!(
        map.slots[0],
        Placement { master: Some(heir), serving: false, logs: [tenure(dead)].into() }
    );
    assert_eq!(map.slots[1], Placement::settled(tenure(heir)));
}
