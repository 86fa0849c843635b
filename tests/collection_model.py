"""Plain models of ARCUS's collections. Each step gives a request and the reply that it must get."""

MAX_COUNT = 150


def value(rng):
    return b"%d-" % rng.randrange(10**6) + b"x" * rng.randrange(1200)


def with_data(line, data):
    return b"%s\r\n%s" % (line.replace(b"LEN", b"%d" % len(data)), data)


class Model:
    """`elements` is None while the collection does not exist."""

    def __init__(self, key):
        self.key, self.elements = key, None

    def step(self, rng):
        if self.elements is None:
            self.elements = self.empty()
            return b"%sop create %s 7 0 %d %s" % (self.letter, self.key, MAX_COUNT, self.overflow), b"CREATED"
        if rng.random() < 0.001:
            self.elements = None
            return b"delete " + self.key, b"DELETED"
        return self.change(rng)

    def listing(self, lines, end=b"END"):
        if self.elements is None:
            return b"NOT_FOUND"
        return b"\r\n".join([b"VALUE 7 %d" % len(lines), *lines, end]) if lines else b"NOT_FOUND_ELEMENT"


class List(Model):
    letter, overflow, empty = b"l", b"head_trim", list

    def change(self, rng):
        items = self.elements
        if rng.random() < 0.9:
            # The middle is where order keys run out.
            at, data = min(rng.choice([len(items) // 2, rng.randint(0, len(items))]), MAX_COUNT - 1), value(rng)
            items.insert(at, data)
            if len(items) > MAX_COUNT:
                items.pop(0 if at else -1)
            return with_data(b"lop insert %s %d LEN" % (self.key, at), data), b"STORED"
        start = rng.randint(0, len(items))
        end = start + rng.randrange(12)
        taken, items[start : end + 1] = items[start : end + 1], []
        reply = self.listing([b"%d %s" % (len(data), data) for data in reversed(taken)], b"DELETED")
        return b"lop get %s %d..%d delete" % (self.key, end, start), reply

    def read(self):
        return b"lop get %s 0..-1" % self.key, self.listing([b"%d %s" % (len(it), it) for it in self.elements or []])


class Set(Model):
    letter, overflow, empty = b"s", b"error", set

    def change(self, rng):
        number = rng.randrange(260)
        member, there = (member := b"%d" % number * number), member in self.elements
        if rng.random() < 0.6:
            reply = b"OVERFLOWED" if len(self.elements) == MAX_COUNT else b"ELEMENT_EXISTS" if there else b"STORED"
            self.elements |= {member} if reply == b"STORED" else set()
            return with_data(b"sop insert %s LEN" % self.key, member), reply
        if rng.random() < 0.2:
            return with_data(b"sop exist %s LEN" % self.key, member), b"EXIST" if there else b"NOT_EXIST"
        self.elements.discard(member)
        return with_data(b"sop delete %s LEN" % self.key, member), b"DELETED" if there else b"NOT_FOUND_ELEMENT"

    def read(self):
        return b"sop get %s 0" % self.key, self.listing(sorted(b"%d %s" % (len(it), it) for it in self.elements or []))


class Map(Model):
    letter, overflow, empty = b"m", b"error", dict

    def change(self, rng):
        # Fields that start alike cannot be told apart without reading them.
        field, data = b"a-long-start-%d" % rng.randrange(MAX_COUNT), value(rng)
        there = field in self.elements
        if rng.random() < 0.75:
            self.elements[field] = data
            return with_data(b"mop upsert %s %s LEN" % (self.key, field), data), b"REPLACED" if there else b"STORED"
        if rng.random() < 0.01:
            reply = b"DELETED" if self.elements else b"NOT_FOUND_ELEMENT"
            self.elements.clear()
            return b"mop delete %s 0 0" % self.key, reply
        self.elements.pop(field, None)
        return with_data(b"mop delete %s LEN 1" % self.key, field), b"DELETED" if there else b"NOT_FOUND_ELEMENT"

    def read(self):
        lines = [b"%s %d %s" % (field, len(data), data) for field, data in (self.elements or {}).items()]
        return b"mop get %s 0 0" % self.key, self.listing(sorted(lines))


class Tree(Model):
    letter, overflow, empty = b"b", b"smallest_silent_trim", dict

    def lines(self, bkeys):
        found = [(bkey, *self.elements[bkey]) for bkey in bkeys]
        return [b"%d 0x%02X %d %s" % (bkey, eflag, len(data), data) for bkey, eflag, data in found]

    def change(self, rng):
        tree, bkey, choice = self.elements, rng.randrange(400), rng.random()
        order = sorted(tree)
        if choice < 0.8:
            element, reply = (rng.randrange(4), value(rng)), b"REPLACED" if bkey in tree else b"STORED"
            tree[bkey] = element
            if len(tree) > MAX_COUNT:
                reply = b"OUT_OF_RANGE" if bkey == min(tree) else reply
                del tree[min(tree)]
            return with_data(b"bop upsert %s %d 0x%02X LEN" % (self.key, bkey, element[0]), element[1]), reply
        if choice < 0.85:
            reply = b"POSITION=%d" % order.index(bkey) if bkey in tree else b"NOT_FOUND_ELEMENT"
            return b"bop position %s %d asc" % (self.key, bkey), reply
        if choice < 0.9:
            at = bkey // 2
            request = b"bop gbp %s desc %d..%d" % (self.key, at, at + 3)
            return request, self.listing(self.lines(order[::-1][at : at + 4]))
        taken = [it for it in order if bkey <= it <= bkey + 30 and tree[it][0] & 1]
        reply = self.listing(self.lines(taken), b"DELETED")
        self.elements = {it: element for it, element in tree.items() if it not in taken}
        return b"bop get %s %d..%d 0 & 0x01 EQ 0x01 delete" % (self.key, bkey, bkey + 30), reply

    def read(self):
        return b"bop get %s 0..999" % self.key, self.listing(self.lines(sorted(self.elements or [])))


def models():
    return [kind(b"%s:%d" % (kind.letter, number)) for kind in (List, Set, Map, Tree) for number in range(8)]


def run(client, all_models, rng, steps):
    for _ in range(steps // 25):
        requests, replies = zip(*(rng.choice(all_models).step(rng) for _ in range(25)), strict=True)
        assert client.say(b"\r\n".join(requests) + b"\r\n") == b"\r\n".join(replies) + b"\r\n"


def check(client, all_models):
    for model in all_models:
        request, expected = model.read()
        lines = client.say(request + b"\r\n").split(b"\r\n")[:-1]
        if isinstance(model, Set | Map):
            lines[1:-1] = sorted(lines[1:-1])
        assert b"\r\n".join(lines) == expected, model.key
