// The kernel's table of TCP sockets, as Linux and macOS print it. It is read chunk by chunk, because any account can make it long.

import { isIPv4, SocketAddress } from 'node:net';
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

/** Takes the table's next bytes, and gives the rows that they complete. Only rows with a wanted remote port are decoded. */
export type TableReader = (chunk: Buffer) => SocketRow[];

const LINUX_ROW = /^ *\d+: (\w+):(\w{4}) (\w+):(\w{4})(?: +\S+){4} +(\d+) +\d+ +(\d+) /gm;

/** Reads `/proc/net/tcp` or `/proc/net/tcp6`. */
export function linuxTableReader(remotePorts: Set<number>): TableReader {
  let unfinishedLine = '';
  return (chunk) => {
    const text = unfinishedLine + chunk.toString('latin1');
    const end = text.lastIndexOf('\n') + 1;
    unfinishedLine = text.slice(end);

    const rows: SocketRow[] = [];
    for (const match of text.slice(0, end).matchAll(LINUX_ROW)) {
      const [, local = '', localPort, remote = '', remotePort, uid, inode] = match;
      // A socket that its program has closed has no inode, and may be listed as root's.
      if (inode === '0' || !remotePorts.has(Number(`0x${remotePort}`))) continue;
      rows.push({
        localAddress: linuxAddress(local),
        localPort: Number(`0x${localPort}`),
        remoteAddress: linuxAddress(remote),
        remotePort: Number(`0x${remotePort}`),
        uid: Number(uid),
      });
    }
    return rows;
  };
}

/** Linux prints an address as 32-bit words in the byte order of the processor, which is little-endian on x64 and arm64. */
const linuxAddress = (hex: string) => addressOf(Buffer.from(hex, 'hex').swap32());

// The offsets are those of `xinpcb_n` and `xsocket_n` in xnu, whose fields are packed to 4 bytes.
const MAC_HEADER_BYTES = 24;
/** Each record begins with its length and its kind, and is padded to 8 bytes. */
const RECORD = { length: 0, kind: 4, leastBytes: 8, mostBytes: 4096, alignment: 8 };
const ADDRESSES = { kind: 0x10, leastBytes: 80, remotePort: 16, localPort: 18, flags: 44, remote: 48, local: 64 };
const OWNER = { kind: 0x1, leastBytes: 68, protocol: 36, uid: 64 };
const IPV4_FLAG = 0x1;
const TCP = 6;

/** Reads what `sysctl -b net.inet.tcp.pcblist_n` prints. A socket is a record of its addresses, and then one with its owner. */
export function macTableReader(remotePorts: Set<number>): TableReader {
  let unread = Buffer.alloc(0);
  let offset = MAC_HEADER_BYTES;
  let addresses: Buffer | undefined;
  return (chunk) => {
    unread = Buffer.concat([unread, chunk]);
    const rows: SocketRow[] = [];
    while (offset + RECORD.leastBytes <= unread.length) {
      const length = unread.readUInt32LE(offset + RECORD.length);
      if (length < RECORD.leastBytes || length > RECORD.mostBytes)
        throw new Error('the table of sockets has an unknown layout');
      if (offset + length > unread.length) break;
      const record = unread.subarray(offset, offset + length);
      const kind = record.readUInt32LE(RECORD.kind);
      if (kind === ADDRESSES.kind) addresses = record;
      if (kind === OWNER.kind) {
        const row = addresses && macRow(addresses, record, remotePorts);
        if (row) rows.push(row);
        addresses = undefined;
      }
      offset += Math.ceil(length / RECORD.alignment) * RECORD.alignment;
    }
    const readBytes = Math.min(offset, unread.length);
    unread = unread.subarray(readBytes);
    offset -= readBytes;
    return rows;
  };
}

function macRow(addresses: Buffer, owner: Buffer, remotePorts: Set<number>): SocketRow | undefined {
  if (addresses.length < ADDRESSES.leastBytes || owner.length < OWNER.leastBytes) return undefined;
  const remotePort = addresses.readUInt16BE(ADDRESSES.remotePort);
  // For a socket that has gone, the kernel leaves the owner's record full of zeros, which would read as root.
  if (!remotePorts.has(remotePort) || owner.readUInt32LE(OWNER.protocol) !== TCP) return undefined;

  // An IPv4 address takes the last 4 of the 16 bytes.
  const skippedBytes = addresses.readUInt8(ADDRESSES.flags) & IPV4_FLAG ? 12 : 0;
  const addressAt = (start: number) => addressOf(addresses.subarray(start + skippedBytes, start + 16));
  return {
    localAddress: addressAt(ADDRESSES.local),
    localPort: addresses.readUInt16BE(ADDRESSES.localPort),
    remoteAddress: addressAt(ADDRESSES.remote),
    remotePort,
    uid: owner.readUInt32LE(OWNER.uid),
  };
}

/** Spells an address as Node does, and a mapped IPv4 address as a plain one. */
function addressOf(bytes: Buffer): string {
  const dotted = bytes.join('.');
  if (isIPv4(dotted)) return dotted;
  const groups = bytes.toString('hex').replace(/.{4}(?=.)/g, '$&:');
  return unmapped(new SocketAddress({ address: groups, family: 'ipv6' }).address);
}
