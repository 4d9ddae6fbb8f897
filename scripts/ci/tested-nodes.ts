// Unpacks the Linux build of each version of Node that CI tests, as FOLDER/VERSION/bin/node.
// Usage: tested-nodes.ts FOLDER
import { mkdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { TESTED_VERSIONS } from '../../src/daemon/node-versions.ts';
import { linuxPinOf, unpackNode } from '../lib/bundled-node.ts';

const [folder] = process.argv.slice(2);
if (!folder) {
  console.error('usage: tested-nodes.ts FOLDER');
  process.exit(64);
}

mkdirSync(folder, { recursive: true });
for (const version of TESTED_VERSIONS) renameSync(unpackNode(linuxPinOf(version), folder), join(folder, version));
