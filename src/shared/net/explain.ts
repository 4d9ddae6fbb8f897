import type { DetailedPeerCertificate } from 'node:tls';
import { codeOf, Failure } from '../failure.ts';
import { printable } from '../text.ts';

/** What the operator has set already, so that no remedy asks for it again. */
export interface Trust {
  hasCaFile?: boolean;
  /** This Node cannot read the system's store here. */
  lacksSystemStore?: boolean;
}

const CHECK_SERVER = 'check the URL and that the server is running';
export const CHECK_ROUTE = 'check the URL, the server and any firewall between';
const LAST_RESORT = 'or as a last resort set ANKA_PROXY_SKIP_TLS_VERIFICATION';

export const WANTS_CERTIFICATE = [
  'wants a client certificate that it trusts',
  'ANKA_PROXY_CERT_FILE or ANKA_PROXY_KEYSTORE_FILE must hold a current one, signed by a CA that the server knows',
] as const;

const ONLY_HTTP2 = ['speaks only HTTP/2', 'allow HTTP/1.1 on the server, or on its gateway'] as const;

/** These mean that this machine is out of descriptors, memory or ports. */
const LOCAL = /^(EMFILE|ENFILE|ENOBUFS|ENOMEM|EAI_MEMORY|EAGAIN|EADDRINUSE|EADDRNOTAVAIL)$/;

/** Among the errors of a name's several addresses, these mean that this machine lacks that address's family. */
const NO_SUCH_FAMILY = /^(EADDRNOTAVAIL|ENETUNREACH|EAFNOSUPPORT)$/;

const UNTRUSTED = /SELF_SIGNED|^UNABLE_TO_(VERIFY|GET_ISSUER)|^CERT_(UNTRUSTED|SIGNATURE_FAILURE)|^INVALID_CA/;

const NETWORK: [code: RegExp, problem: string, remedy: string][] = [
  [/^ECONNREFUSED$/, 'refused the connection', CHECK_SERVER],
  [/^(ENOTFOUND|EAI_)/, 'has a name that does not resolve', "check the URL and this machine's DNS"],
  [
    /^(EHOSTUNREACH|ENETUNREACH)$/,
    'has no route to it',
    'check the network; on macOS 15 and later, Local Network privacy can block the service (see docs/networks.md)',
  ],
];

const TLS: typeof NETWORK = [
  [
    /^ERR_TLS_CERT_ALTNAME_INVALID$/,
    'has a certificate for another name',
    `use a name from its certificate in the URL, ${LAST_RESORT}`,
  ],
  [
    /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/,
    'has a certificate that is out of date',
    `renew it or check this machine's clock, ${LAST_RESORT}`,
  ],
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, 'does not speak TLS', 'begin its URL with http://'],
  [/NO_APPLICATION_PROTOCOL/, ...ONLY_HTTP2],
  [/ALERT_(.*CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE)/, ...WANTS_CERTIFICATE],
];

/** Turns an error of a socket into words for an operator. */
export function explain(error: unknown, server: string, phase: 'connect' | 'tls' | 'exchange'): Failure {
  if (error instanceof Failure) return error;
  if (error instanceof AggregateError) {
    const ofServer = error.errors.find((each) => !NO_SUCH_FAMILY.test(codeOf(each)));
    return explain(ofServer ?? error.errors.at(-1), server, phase);
  }
  // Only the code: the text of a parser's error may quote what was on the wire.
  const code = codeOf(error) || 'no error code';
  const options = { cause: error };
  if (phase === 'connect' && LOCAL.test(code)) {
    const problem = `this machine lacks the descriptors, ports or memory to connect to ${server} (${code})`;
    return new Failure('local', problem, 'try again shortly', options);
  }
  const kind = phase === 'connect' ? 'unreachable' : 'tls';
  const causes = phase === 'connect' ? NETWORK : TLS;
  for (const [pattern, problem, remedy] of causes) {
    if (pattern.test(code)) return new Failure(kind, `${server} ${problem} (${code})`, remedy, options);
  }
  if (phase === 'connect') return new Failure(kind, `cannot connect to ${server} (${code})`, CHECK_SERVER, options);
  if (phase === 'tls') return new Failure(kind, `TLS with ${server} failed (${code})`, CHECK_SERVER, options);
  if (isHttp2(error)) {
    const [problem, remedy] = ONLY_HTTP2;
    return new Failure('broken', `${server} ${problem}`, remedy, options);
  }
  const remedy = "try again, or see the server's log";
  return new Failure('broken', `the connection to ${server} broke (${code})`, remedy, options);
}

/** An HTTP/2 server begins with a SETTINGS or a GOAWAY frame (RFC 9113 section 3.4). */
function isHttp2(error: unknown): boolean {
  const packet = (error as { rawPacket?: Buffer } | undefined)?.rawPacket;
  return /^00....0[47]0000000000/.test(packet?.toString('hex', 0, 9) ?? '');
}

/** Why a server's certificate was not accepted. */
export function explainTls(code: string, leaf: DetailedPeerCertificate, server: string, trust: Trust): Failure {
  if (!UNTRUSTED.test(code)) return explain(Object.assign(new Error(), { code }), server, 'tls');

  const issuer = printable(String(leaf.issuer?.CN ?? leaf.issuer?.O ?? 'an unnamed CA').slice(0, 100));
  const lacksChain = !leaf.issuerCertificate && !code.includes('SELF_SIGNED');
  const aboutIssuer = lacksChain
    ? 'an unknown CA or an intermediate that the server does not send'
    : 'which leads to no trusted CA';
  const problem = `${server} has a certificate that is not trusted: it is signed by "${issuer}", ${aboutIssuer} (${code})`;

  const remedies = [
    trust.hasCaFile
      ? "ANKA_PROXY_CA_FILE lacks that CA's certificate, so add it there"
      : "set ANKA_PROXY_CA_FILE to that CA's certificate",
  ];
  if (lacksChain) remedies.push('have the server send its whole chain');
  if (trust.lacksSystemStore) remedies.push('use a bundle, whose Node reads the keychain as this one cannot');
  return new Failure('tls', problem, remedies.join(', or '));
}
