// Wherever curl gets through, so does the built proxy.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, chmodSync, readFileSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { freePort } from '../../scripts/lib/ports.ts';
import { endProcess } from '../../scripts/lib/programs.ts';
import { MiB } from '../../src/shared/limits.ts';
import { accepts } from '../../src/shared/net/addresses.ts';
import { addAccount } from '../support/accounts.js';
import { cli, serve } from '../support/command.js';
import { gate, listenRaw, open, push, seedLayer, sha256, statusOf } from '../support/http.js';
import { flat } from '../support/service.js';
import { KEY_ENV, startPair, startProxy, startRegistry, tempFile, tempFolder, until } from '../support/world.js';

const egress = addAccount('egress');
const NAMES = ['registry.test', 'two.test', '127.0.0.1'];
const [root, systemRoot] = [issueCertificate(['root']), issueCertificate(['system root'])];
const issuing = issueCertificate(['issuing'], root, 1, true);
const [leaf, client] = [issueCertificate(NAMES, issuing), issueCertificate(['node'], issuing)];
const CHAIN = { key: leaf.key, cert: leaf.cert + issuing.cert };
const MUTUAL = { ...CHAIN, ca: root.cert, requestCert: true };
const HOSTS = '127.0.0.1 localhost registry.test two.test\n127.0.0.9 two.test\n';

writeFileSync('/etc/hosts', HOSTS);
writeFileSync('/etc/host.conf', 'multi on\n');
writeFileSync('/etc/ssl/certs/system-root.pem', systemRoot.cert);
appendFileSync('/etc/ssl/certs/ca-certificates.crt', systemRoot.cert);
execFileSync('openssl', ['rehash', '/etc/ssl/certs'], { stdio: 'ignore' });

const nft = (script) => execFileSync('/usr/sbin/nft', ['-f', '-'], { input: script });

/** A rule for the packets to a port. Returns a function that lifts it. */
function filter(port, rule) {
  const lift = () => nft(`add table ip port${port}\ndelete table ip port${port}\n`);
  nft(`table ip port${port} {\nchain out {\ntype filter hook output priority 0\ntcp dport ${port} ${rule}\n}\n}\n`);
  onTestFinished(lift);
  return lift;
}

/** Returns its address. */
async function tinyproxy(settings = '') {
  const [port, folder] = [await freePort(), tempFolder()];
  chmodSync(folder, 0o755);
  writeFileSync(`${folder}/conf`, `Listen 127.0.0.1\nPort ${port}\nLogLevel Critical\n${settings}\n`);
  const child = spawn('tinyproxy', ['-d', '-c', `${folder}/conf`], { ...egress, stdio: 'ignore' });
  onTestFinished(() => endProcess(child));
  await until(() => accepts({ host: '127.0.0.1', port }));
  return `127.0.0.1:${port}`;
}

const relayTo = (port) => (socket) =>
  socket
    .on('error', () => {})
    .pipe(net.connect(port, '127.0.0.1').on('error', () => socket.destroy()))
    .pipe(socket);

/** Only the egress proxy can reach the registry. */
const behind = (verdict, envFor, settings) => async (port) => {
  filter(port, `tcp flags syn meta skuid != ${egress.uid} ${verdict}`);
  return envFor(await tinyproxy(settings));
};
const REJECT = 'reject with tcp reset';
const trusting = (env) => ({ CURL_CA_BUNDLE: tempFile(root.cert), ...env });
const caFile = (ca) => ({ env: { ANKA_PROXY_CA_FILE: tempFile(ca) }, curl: ['--cacert', tempFile(ca)] });

async function overTls(address) {
  const server = tls.createServer(CHAIN, relayTo(Number(address.split(':')[1]))).listen(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const url = `https://127.0.0.1:${server.address().port}`;
  return { env: trusting({ ANKA_PROXY_EGRESS_PROXY: url }), curl: ['-x', url, '--proxy-cacert', tempFile(root.cert)] };
}

test.each([
  ['no proxy and no TLS', undefined, () => ({})],
  ['HTTPS_PROXY', CHAIN, behind(REJECT, (at) => ({ env: trusting({ HTTPS_PROXY: `http://${at}` }) }))],
  [
    'https_proxy without a scheme, and a silent firewall',
    CHAIN,
    behind('drop', (at) => ({ env: trusting({ https_proxy: at }) })),
  ],
  ['http_proxy', undefined, behind(REJECT, (at) => ({ env: { http_proxy: `http://${at}/` } }))],
  [
    'ALL_PROXY with a password',
    CHAIN,
    behind(REJECT, (at) => ({ env: trusting({ ALL_PROXY: `http://me:pass%2Dword@${at}` }) }), 'BasicAuth me pass-word'),
  ],
  ['NO_PROXY', CHAIN, () => ({ env: trusting({ HTTPS_PROXY: 'http://127.0.0.1:1', no_proxy: 'other, .test' }) })],
  [
    'ANKA_PROXY_EGRESS_PROXY',
    CHAIN,
    behind('drop', (at) => ({ env: trusting({ ANKA_PROXY_EGRESS_PROXY: at }), curl: ['-x', at] })),
  ],
  ['a proxy that speaks TLS', CHAIN, behind('drop', overTls)],
  ["a CA in the system's store", issueCertificate(NAMES, systemRoot), () => ({})],
  ['SSL_CERT_FILE', CHAIN, () => ({ env: { SSL_CERT_FILE: tempFile(root.cert) } })],
  ['only the issuing CA', leaf, () => caFile(issuing.cert)],
  [
    'a client chain with the CA first, and a DER key',
    MUTUAL,
    () => {
      const key = tempFile(createPrivateKey(client.key).export({ type: 'pkcs8', format: 'der' }));
      const env = trusting({
        ANKA_PROXY_CERT_FILE: tempFile(issuing.cert + client.cert),
        ANKA_PROXY_CERT_KEY_FILE: key,
      });
      return { env, curl: ['--cert', tempFile(client.cert + issuing.cert), '--key', key, '--key-type', 'DER'] };
    },
  ],
  [
    'two addresses: one takes a second, the other is closed',
    undefined,
    (port) => {
      filter(port, 'ip daddr 127.0.0.1 tcp flags & (syn | ack) == syn numgen inc mod 2 == 0 drop');
      return { host: 'two.test' };
    },
  ],
])('%s', async (_, serverTls, arrange) => {
  const registry = await startRegistry({ tls: serverTls });
  const { env = {}, curl = [], host = 'registry.test' } = await arrange(new URL(registry.url).port);
  const url = registry.url.replace('127.0.0.1', host);
  expect((await promisify(execFile)('/usr/bin/curl', ['-qsS', ...curl, `${url}/livez`], { env })).stdout).toContain(
    '"OK"',
  );

  const proxy = await serve({ ANKA_PROXY_REGISTRY_URL: url, ...env });
  const { path, hash } = await seedLayer(registry, 9 * MiB);
  expect(await sha256(await open(proxy.registry + path))).toEqual(hash);
  expect((await push(proxy.registry, 9 * MiB)).status).toBe(200);
  expect(proxy.stdout).not.toMatch(/pass(%2D|-)word/);
});

describe('through an egress proxy', () => {
  test.each([
    ['no password', 'BasicAuth me right', '', /wants a user name and password \(HTTP 407\)/],
    ['a wrong password', 'BasicAuth me right', 'me:hunter2@', /refused the user name or password/],
    ['a port that it does not allow', 'ConnectPort 1', '', /refuses to CONNECT to 127.0.0.1/],
  ])('doctor names %s', async (_, settings, login, cause) => {
    const { url } = await startRegistry();
    const env = { ...KEY_ENV, ANKA_PROXY_EGRESS_PROXY: `http://${login}${await tinyproxy(settings)}` };
    const { code, stdout } = await cli(['doctor', '--registry', url], env);
    expect(code).toBe(1);
    expect(flat(stdout)).toMatch(cause);
    expect(stdout.includes('hunter2')).toBe(false);
  });

  test("the server's certificate is still verified, and enroll goes the same way", async () => {
    const registry = await startRegistry({ tls: CHAIN });
    const env = await behind('drop', (at) => ({
      ANKA_PROXY_EGRESS_PROXY: at,
      ANKA_ROOT_TOKEN: registry.auth.rootToken,
    }))(new URL(registry.url).port);
    const enroll = (more) =>
      cli(['enroll', '--registry', registry.url, '--id', 'x', '--ttl', '1d', '--out', `${tempFolder()}/key`], more);
    expect(flat((await enroll(env)).stdout)).toContain('not trusted');
    expect(registry.requests).toEqual([]);
    expect((await enroll(trusting(env))).code).toBe(0);
  });
});

test('a name that moves is followed under steady traffic', async () => {
  const registry = await startRegistry();
  const { port } = new URL(registry.url);
  let isFollowed = false;
  await listenRaw(
    (socket) => {
      isFollowed = true;
      relayTo(port)(socket);
    },
    port,
    '127.0.0.2',
  );
  const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: `http://registry.test:${port}` });
  onTestFinished(() => writeFileSync('/etc/hosts', HOSTS));
  await until(() => registry.requests.some(({ url }) => url.includes('apikey')));
  writeFileSync(
    '/etc/hosts',
    readFileSync('/etc/hosts', 'utf8').replace(
      '127.0.0.1 localhost registry',
      '127.0.0.1 localhost\n127.0.0.2 registry',
    ),
  );
  const statuses = new Set();
  await until(async () => statuses.add(await statusOf(`${proxy.registry}/registry/vm`)) && isFollowed, 30_000);
  expect(statuses).toEqual(new Set([200]));
}, 40_000);

test('a push that waits for its answer outlives 15 s without packets, and is not probed for minutes', async () => {
  const { registry, url } = await startPair();
  const [{ fault, held, release }, { port }] = [gate(), new URL(registry.url)];
  registry.inject(/^PUT/, fault);
  const pushed = push(url, 1000);
  await until(() => held.length === 1);
  await expect
    .poll(() => execFileSync('ss', ['-tno', `sport = :${held[0].socket.remotePort}`], { encoding: 'utf8' }))
    .toMatch(/keepalive,3min/);
  const lift = filter(port, 'drop');
  await sleep(15_000);
  lift();
  release();
  expect((await pushed).status).toBe(200);
}, 40_000);
