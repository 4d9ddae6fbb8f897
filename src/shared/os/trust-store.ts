import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../limits.ts';

const LINUX_STORES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt'];

const READ_STORE = `require('node:worker_threads').parentPort.postMessage(require('node:tls').getCACertificates('system'))`;

let reading: Promise<string[]> | undefined;

/** The CAs that the system trusts, as PEM. Node 20 can read only those of Linux. */
export async function systemCertificates(): Promise<string[]> {
  if (!('getCACertificates' in (await import('node:tls')))) {
    const files = await Promise.all(LINUX_STORES.map((path) => readFile(path, 'utf8').catch(() => '')));
    return files.filter(Boolean);
  }
  reading ??= readInThread();
  return Promise.race([reading, sleep(LIMITS.systemStoreMs, [], { ref: false })]);
}

/** Node's call is synchronous, and would stop every transfer while it waits for the keychain. */
async function readInThread(): Promise<string[]> {
  const { Worker } = await import('node:worker_threads');
  return new Promise((resolve, reject) => {
    new Worker(READ_STORE, { eval: true }).once('message', resolve).once('error', (error) => {
      reading = undefined;
      reject(error);
    });
  });
}
