// What a Mac does differently, staged on any machine.
import { execFileSync } from 'node:child_process';
import dns from 'node:dns/promises';
import fs, { existsSync, renameSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { parseId } from '../../src/shared/os/accounts.ts';
import { makeLink } from '../../src/shared/os/files.ts';
import { claim } from '../../src/shared/os/lock.ts';
import { runProgram } from '../../src/shared/os/tools.ts';
import { fixedPorts, isReady, launch, preloading, serveRegistry } from '../support/command.js';
import { gate, send, statusOf } from '../support/http.js';
import {
  KEY,
  KEY_ENV,
  pem,
  replaceBuiltin,
  startProxy,
  startRegistry,
  tempFile,
  tempFolder,
  until,
} from '../support/world.js';

/** The next look-up of a `.local` name waits for this. */
const resolver = { answer: undefined };

async function behindSlowName(limits) {
  replaceBuiltin(dns, 'lookup', async (host) => {
    if (host.endsWith('.local')) await resolver.answer();
    return [{ address: '127.0.0.1', family: 4 }];
  });
  const registry = await startRegistry();
  const ANKA_PROXY_REGISTRY_URL = registry.url.replace('127.0.0.1', 'anka.local');
  return startProxy({ ANKA_PROXY_REGISTRY_URL }, { ready: false, limits: { writeReuseMs: 0, ...limits } });
}

test('a look-up may take longer than connecting may, and only the first is waited for', async () => {
  const { fault, held } = gate();
  resolver.answer = () => {
    resolver.answer = fault;
    return new Promise((resolve) => setTimeout(resolve, 1200));
  };
  const proxy = await behindSlowName({ connectMs: 600, slowDnsMs: 10 });
  expect(await statusOf(`${proxy.registry}/registry/vm`)).toBe(200);
  expect(held.length).toBe(1);
  expect(proxy.logged(/within/)).toEqual([]);
});

test('a look-up that never ends has a limit of its own', async () => {
  resolver.answer = gate().fault;
  const proxy = await behindSlowName({ dnsMs: 100 });
  await expect.poll(() => proxy.upstream().lastError).toMatch(/anka.local was not resolved within 100ms/);
});

test('a program that cannot be killed does not outlast its limit, nor pile up', async () => {
  const kill = vi.spyOn(process, 'kill').mockReturnValue(true);
  onTestFinished(() => {
    const spared = [...kill.mock.calls];
    kill.mockRestore();
    for (const [group, signal] of spared) process.kill(group, signal);
  });
  const run = () => runProgram('/bin/sleep', ['100'], 20);
  for (let count = 0; count < 4; count++) await expect(run()).rejects.toThrow('sleep did not finish within 20ms');
  await expect(run()).rejects.toThrow('cannot be killed');
});

test('health answers while the keychain is read', async () => {
  const tls = issueCertificate(['127.0.0.1']);
  const registry = await startRegistry({ tls });
  const ports = await fixedPorts();
  const flag = `${tempFolder()}/flag`;
  const nodeArgs = preloading(`
    const fs = require('node:fs');
    require('node:tls').getCACertificates = (type) => {
      if (type !== 'system') return [];
      fs.writeFileSync('${flag}.asked', '');
      while (!fs.existsSync('${flag}')) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      return [${JSON.stringify(tls.cert)}];
    };`);
  launch(['serve', '--registry', registry.url], { ...KEY_ENV, ...ports.env }, { nodeArgs });
  await until(() => existsSync(`${flag}.asked`));
  expect(await statusOf(`${ports.ops}/livez`)).toBe(200);
  expect(await isReady(ports)).toBe(false);
  writeFileSync(flag, '');
  await expect.poll(() => isReady(ports)).toBe(true);
});

test('a reload does not wait for a pipe that has taken the place of the key', async () => {
  const file = tempFile(pem(KEY));
  const { proxy, list } = await serveRegistry({ ANKA_API_KEY_FILE: file });
  execFileSync('mkfifo', [`${file}.pipe`]);
  renameSync(`${file}.pipe`, file);
  proxy.child.kill('SIGHUP');
  await expect.poll(async () => (await send(`${proxy.ops}/health`)).json.reloadError).toMatch(/is empty/);
  expect(await list()).toBe(200);
});

test.each(['-2', '4294967294', '18446744073709551614'])("%s is the id of macOS's nobody", (text) => {
  expect(parseId(text)).toBe(4_294_967_294);
});

test.each([
  ['a link', (folder) => makeLink(`${folder}/program`, 'programs/1')],
  ["a lock's claim", (folder) => claim(folder, process.pid)],
])('%s is made readable to all under a strict umask, which stays in force', async (_, make) => {
  // macOS applies the umask to a new link and Linux does not, so this reports the umask instead of making the link.
  const symlinkSync = vi.fn(() => process.umask());
  replaceBuiltin(fs, 'symlinkSync', symlinkSync);
  const usual = process.umask(0o077);
  onTestFinished(() => void process.umask(usual));
  await make(tempFolder());
  expect(symlinkSync).toHaveLastReturnedWith(0o022);
  expect(process.umask()).toBe(0o077);
});
