// Reads a CAR with @ipld/car, has welo verify every entry in it, and prints what they found.
import { readFileSync } from 'node:fs'
import { CarReader } from '@ipld/car'
import { basalEntry } from 'welo/entry/basal/index'
import { basalIdentity } from 'welo/identity/basal/index'
import { decodeCbor } from 'welo/utils/block'

const reader = await CarReader.fromBytes(readFileSync(process.argv[2]))
const blockstore = { get: async (cid) => (await reader.get(cid)).bytes }
const entries = []
for await (const { cid, bytes } of reader.blocks()) {
  if (!(await decodeCbor(bytes)).value.auth) continue
  try {
    const entry = await basalEntry().fetch({ blockstore, identity: basalIdentity(), cid })
    entries.push({ cid: String(entry.cid), payload: entry.payload, next: entry.next.map(String) })
  } catch (error) {
    entries.push({ cid: String(cid), error: error.message })
  }
}
console.log(JSON.stringify({ roots: (await reader.getRoots()).map(String), entries }))
