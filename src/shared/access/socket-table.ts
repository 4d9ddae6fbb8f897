// The kernel's table of TCP sockets, as Linux and macOS print it. It is read chunk by chunk, because any account can make it long.

import { SocketAddress } from 'node:net';
import { unmapped } from '../net/addresses.ts';

/** One end of a connection. */
export interface SocketRow {
  localAddress: string;
  localPort: number;
  remoteAddress: string;
  remotePort: number;
  /** The account that made the socket. */
  uid: number;
}

/** Only the rows with wanted ports are decoded. */
export type PortFilter = (localPort: number, remotePort: number) => boolean;

/** Takes the table's next bytes, and gives the rows that they complete. */
export type TableReader = (chunk: Buffer) => SocketRow[];

const LINUX_PORTS = /: \w+:(\w{4}) \w+:(\w{4}) .*/g;

/** Reads `/proc/net/tcp` or `/proc/net/tcp6`. */
export function linuxTableReader(isWanted: PortFilter): TableReader {
  let unfinishedLine = '';
  return (chunk) => {
    const text = unfinishedLine + chunk.toString('latin1');
    const end = text.lastIndexOf('\n') + 1;
    unfinishedLine = text.slice(end);

    const rows: SocketRow[] = [];
    for (const [line, localHex = '', remoteHex = ''] of text.slice(0, end).matchAll(LINUX_PORTS)) {
      const localPort = Number.parseInt(localHex, 16);
      const remotePort = Number.parseInt(remoteHex, 16);
      if (!isWanted(localPort, remotePort)) continue;
      const [, local = '', remote = '', _state, _queues, _timer, _retries, uid, _probes, inode] = line.split(/ +/);
      // A socket that its program has closed has no inode, and may be listed as root's.
      if (!inode || inode === '0') continue;
      rows.push({
        localAddress: linuxAddress(local),
        localPort,
        remoteAddress: linuxAddress(remote),
        remotePort,
        uid: Number(uid),
      });
    }
    return rows;
  };
}

/** Linux prints an address as 32-bit words in the byte order of the processor, which is little-endian on x64 and arm64. */
const linuxAddress = (end: string) => addressOf(Buffer.from(end.slice(0, end.indexOf(':')), 'hex').swap32());

// The offsets are those of `xinpcb_n` and `xsocket_n` in xnu, whose fields are packed to 4 bytes.
const MAC_HEADER_BYTES = 24;
/** Each record begins with its length and its kind, and is padded to 8 bytes. */
const RECORD = { length: 0, kind: 4, leastBytes: 8, mostBytes: 4096, alignment: 8 };
const ADDRESSES = { kind: 0x10, leastBytes: 80, remotePort: 16, localPort: 18, flags: 44, remote: 48, local: 64 };
const OWNER = { kind: 0x1, leastBytes: 68, protocol: 36, uid: 64 };
const IPV4_FLAG = 0x1;
const TCP = 6;

/** Reads what `sysctl -b net.inet.tcp.pcblist_n` prints. A socket is a record of its addresses, and then one with its owner. */
export function macTableReader(isWanted: PortFilter): TableReader {
  const recordsIn = recordReader();
  let addresses: Buffer | undefined;
  return (chunk) => {
    const rows: SocketRow[] = [];
    for (const record of recordsIn(chunk)) {
      const kind = record.readUInt32LE(RECORD.kind);
      if (kind === ADDRESSES.kind) addresses = record;
      if (kind !== OWNER.kind || !addresses) continue;
      const row = macRow(addresses, record, isWanted);
      if (row) rows.push(row);
      addresses = undefined;
    }
    return rows;
  };
}

/** The function that this returns takes the table's next bytes, and gives the records that they complete. */
function recordReader(): (chunk: Buffer) => Buffer[] {
  let unread = Buffer.alloc(0);
  let offset = MAC_HEADER_BYTES;
  return (chunk) => {
    unread = Buffer.concat([unread, chunk]);
    const records: Buffer[] = [];
    while (offset + RECORD.leastBytes <= unread.length) {
      const length = unread.readUInt32LE(offset + RECORD.length);
      if (length < RECORD.leastBytes || length > RECORD.mostBytes)
        throw new Error('the table of sockets has an unknown layout');
      if (offset + length > unread.length) break;
      records.push(unread.subarray(offset, offset + length));
      offset += Math.ceil(length / RECORD.alignment) * RECORD.alignment;
    }
    // The header or a record's padding may reach into the next chunk.
    const readBytes = Math.min(offset, unread.length);
    unread = unread.subarray(readBytes);
    offset -= readBytes;
    return records;
  };
}

function macRow(addresses: Buffer, owner: Buffer, isWanted: PortFilter): SocketRow | undefined {
  if (addresses.length < ADDRESSES.leastBytes || owner.length < OWNER.leastBytes) return undefined;
  const localPort = addresses.readUInt16BE(ADDRESSES.localPort);
  const remotePort = addresses.readUInt16BE(ADDRESSES.remotePort);
  // For a socket that has gone, the kernel leaves the owner's record full of zeros, which would read as root.
  if (!isWanted(localPort, remotePort) || owner.readUInt32LE(OWNER.protocol) !== TCP) return undefined;

  // An IPv4 address takes the last 4 of the 16 bytes.
  const skippedBytes = addresses.readUInt8(ADDRESSES.flags) & IPV4_FLAG ? 12 : 0;
  const addressAt = (start: number) => addressOf(addresses.subarray(start + skippedBytes, start + 16));
  return {
    localAddress: addressAt(ADDRESSES.local),
    localPort,
    remoteAddress: addressAt(ADDRESSES.remote),
    remotePort,
    uid: owner.readUInt32LE(OWNER.uid),
  };
}

/** Spells an address as Node does, and a mapped IPv4 address as a plain one. */
function addressOf(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join('.');
  const groups = bytes.toString('hex').replace(/.{4}(?=.)/g, '$&:');
  return unmapped(new SocketAddress({ address: groups, family: 'ipv6' }).address);
}
