// The tables are built here, from xnu's headers and from the format of Linux's. No Mac has printed them.
import { isIPv4 } from 'node:net';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { linuxTableReader, macTableReader } from '../../../src/shared/access/socket-table.ts';

const PORT = 18_089;
const RUNS = { seed: Number(process.env.SEED ?? 5), numRuns: 200 };
const IPV6 = { '::1': '1'.padStart(32, '0'), 'fd00::a:1': `fd00${'0'.repeat(20)}000a0001` };

const bytesOf = (address) => (isIPv4(address) ? Buffer.from(address.split('.')) : Buffer.from(IPV6[address], 'hex'));

const row = (uid, address = '127.0.0.1', localPort = 50_000, remotePort = PORT) => {
  return { localAddress: address, localPort, remoteAddress: address, remotePort, uid };
};

const rows = fc.array(
  fc
    .tuple(
      fc.constantFrom(0, 501, 4_294_967_294),
      fc.constantFrom('127.0.0.1', '10.0.4.255', ...Object.keys(IPV6)),
      fc.integer({ min: 1, max: 65_535 }),
      fc.constantFrom(PORT, 443),
    )
    .map((fields) => row(...fields)),
  { maxLength: 8 },
);

function record(kind, length, fill = () => {}) {
  const bytes = Buffer.alloc(Math.ceil(length / 8) * 8);
  bytes.writeUInt32LE(length, 0);
  bytes.writeUInt32LE(kind, 4);
  fill(bytes);
  return bytes;
}

function macSocket({ localAddress, localPort, remoteAddress, remotePort, uid }, protocol = 6) {
  const addresses = record(0x10, 104, (bytes) => {
    bytes.writeUInt16BE(remotePort, 16);
    bytes.writeUInt16BE(localPort, 18);
    bytes[44] = isIPv4(localAddress) ? 1 : 2;
    bytesOf(remoteAddress).copy(bytes, 64 - bytesOf(remoteAddress).length);
    bytesOf(localAddress).copy(bytes, 80 - bytesOf(localAddress).length);
  });
  const owner = record(0x1, 104, (bytes) => {
    bytes.writeUInt32LE(protocol, 36);
    bytes.writeUInt32LE(uid, 64);
  });
  return [addresses, owner, record(0x2, 32), record(0x4, 32), record(0x8, 136), record(0x20, 204)];
}

/** The table ends with a copy of its header, whose second field is a count of sockets. */
const macTable = (records) => Buffer.concat([record(3, 24), ...records, record(0x10, 24)]);

function linuxLine({ localAddress, localPort, remoteAddress, remotePort, uid }, inode = 4711, bytes = bytesOf) {
  const end = (address, port) =>
    `${bytes(address).swap32().toString('hex')}:${port.toString(16).padStart(4, '0')}`.toUpperCase();
  const ends = `${end(localAddress, localPort)} ${end(remoteAddress, remotePort)}`;
  return `  12: ${ends} 01 00000000:00000000 00:00000000 00000000 ${String(uid).padStart(5)}        0 ${inode} 1 0 20\n`;
}

const linuxTable = (lines) => Buffer.from(`  sl  local_address rem_address   st tx_queue rx_queue\n${lines.join('')}`);

function read(reader, table, chunkBytes = 4096) {
  const next = reader((_, remotePort) => remotePort === PORT);
  const found = [];
  for (let at = 0; at < table.length; at += chunkBytes) found.push(...next(table.subarray(at, at + chunkBytes)));
  return found;
}

const wanted = (all) => all.filter(({ remotePort }) => remotePort === PORT);

describe.each([
  ['macOS', macTableReader, (all) => macTable(all.flatMap((each) => macSocket(each)))],
  ['Linux', linuxTableReader, (all) => linuxTable(all.map((each) => linuxLine(each)))],
])("%s's table", (_, reader, tableOf) => {
  test('gives each socket its uid, in chunks of any size', () => {
    const holds = (all, size) => void expect(read(reader, tableOf(all), size)).toEqual(wanted(all));
    fc.assert(fc.property(rows, fc.integer({ min: 1, max: 700 }), holds), RUNS);
  });

  test('cut short at any byte, gives the right uid or none', () => {
    const all = [row(501), row(4_294_967_294, '::1'), row(50_001, '127.0.0.1', 50_001)];
    const table = tableOf(all);
    const counts = new Set();
    for (let length = 0; length <= table.length; length++) {
      const found = read(reader, table.subarray(0, length));
      expect(found).toEqual(all.slice(0, found.length));
      counts.add(found.length);
    }
    expect([...counts]).toEqual([0, 1, 2, 3]);
  });

  test('of random bytes gives no uid', () => {
    const outcomeOf = (bytes) => {
      try {
        return read(reader, Buffer.from(bytes));
      } catch (error) {
        return error.message;
      }
    };
    const holds = (bytes) =>
      void expect(outcomeOf(bytes)).toBeOneOf([[], 'the table of sockets has an unknown layout']);
    fc.assert(fc.property(fc.uint8Array({ minLength: 24, maxLength: 2000, size: 'max' }), holds), RUNS);
  });
});

describe('on macOS', () => {
  test('records of unknown kinds are skipped, wherever they stand, and lend no socket another owner', () => {
    const strangers = fc.array(
      fc.tuple(fc.nat(), fc.integer({ min: 0x40, max: 0x999 }), fc.integer({ min: 8, max: 300 })),
    );
    const holds = (all, added) => {
      const records = all.flatMap((each) => macSocket(each));
      for (const [at, kind, length] of added) records.splice(at % (records.length + 1), 0, record(kind, length));
      expect(read(macTableReader, macTable(records))).toEqual(wanted(all));
    };
    fc.assert(fc.property(rows, strangers, holds), RUNS);
  });

  test("a socket without an owner's record does not take the next one's", () => {
    const [addresses] = macSocket(row(501));
    const ofRoot = row(0, '127.0.0.1', 50_001);
    expect(read(macTableReader, macTable([addresses, ...macSocket(ofRoot)]))).toEqual([ofRoot]);
  });

  test("a socket that has gone is not root's", () => {
    expect(read(macTableReader, macTable(macSocket(row(0), 0)))).toEqual([]);
  });

  test('records that are too short for their kind give no uid', () => {
    const [addresses, owner] = macSocket(row(501));
    expect(read(macTableReader, macTable([addresses, record(0x1, 40), record(0x10, 24), owner]))).toEqual([]);
  });

  test.each([0, 7, 2 ** 31])('a record of length %i ends the reading', (length) => {
    const broken = record(0x10, 8, (bytes) => bytes.writeUInt32LE(length));
    expect(() => read(macTableReader, macTable([broken]))).toThrow('unknown layout');
  });
});

describe('on Linux', () => {
  test("a socket that its program has closed is not root's", () => {
    expect(read(linuxTableReader, linuxTable([linuxLine(row(0), 0)]))).toEqual([]);
  });

  test('an IPv4 address of an IPv6 socket reads as a plain one', () => {
    const mapped = (address) => Buffer.concat([Buffer.from('ffff'.padStart(24, '0'), 'hex'), bytesOf(address)]);
    expect(read(linuxTableReader, linuxTable([linuxLine(row(501), 1, mapped)]))).toEqual([row(501)]);
  });
});
