"""The words of seizure marks, in lower case and without accents.

No list is complete. These only decide what is understood; whatever is not, is shown.
"""

import re


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile("|".join(words.split()))


SEIZURE = _any_of(
    """seizures? seiz szs? siezures? seizur sezures? seziures? seisures? seizing ictus
    (?:fn|gn|sp|cp|ab|tn|tc|my|cn|at)sz gtcs? gtcsz fbtcs? btcs sgtcs? fias
    (?:krampf)?anfalle? anfaelle crises? crisis? aanval(?:len)? insult anfald anfall napad
    nobet(?:i|ler)? kohtaus roham zachvat приступ.? припад.. 发作 發作 発作 발작"""
)
# These say that a seizure is going on, and need not stand at its onset.
ICTAL = _any_of("ictal[e]? iktal(?:e[rsn]?)?")
ONGOING = _any_of(
    """build buildup up spreads? spreading propagat[a-z]* evol[a-z]* continu[a-z]* cont
    ongoing still generali[sz](?:es|ation|ing) progress[a-z]* ausbreitung"""
)
# Often said of a seizure, and often of something else.
SUSPECT = _any_of(
    """auras? events? episodes? spells? attacks? fits? convuls[a-z]* jerk[a-z]* shak[a-z]*
    twitch[a-z]* stiff[a-z]* staring unresponsive automatisms? spasms? absences? absenz
    tonic clonic myoclon[a-z]* atonic status mal cps sps fas ueo eec sz[a-z]{1,2} button
    pushbutton pb alarm ereignis krampf[a-z]* evento evenement episodio ataque attacco
    судороги 抽搐 けいれん"""
)
RESCUE = _any_of("midazolam lorazepam diazepam clonazepam ativan versed diastat rescue")
ONSET = _any_of(
    """onset starts? started starting begins? began beginning on beginn anfang debut inicio
    inizio comienzo poczatek baslangic[a-z]* alku начало 开始 開始 起始 시작"""
)
END = _any_of(
    """ends? ended ending offset stops? stopped terminat[a-z]* cessation ceased? ceases
    finish(?:ed)? resolved ende fin fine fim final termino einde eind slutt? koniec konec
    bitis[a-z]* loppu конец окончание 结束 結束 終了 종료"""
)
# "Seizure over" is an end, but "seizure over the left temporal lobe" is not.
END_IF_LAST = _any_of("over off out done")
# With these alone, `onset` and `offset` are a seizure's.
OF_THE_TRACE = _any_of(
    """eeg ieeg ecog seeg clinical clin electrographic electrical electric electroclinical
    electro definite unequivocal earliest first klinisch[a-z]* clinique electrique
    clinic[oa]"""
)
KIND = _any_of(
    """focal foc generali[sz]ed gen partial complex simple secondar(?:il)?y aware awareness
    unaware impaired preserved subclinical sub typical atypical habitual epileptic absence
    gelastic autonomic cognitive emotional sensory febrile nocturnal grand petit mal reflex
    convulsive nonconvulsive behaviou?r(?:al)? arrest spasms? unknown unclassified
    [a-z]*(?:motor|tonic|clonic|kinetic) cps sps fas ia um nm uo"""
)
# What may stand beside the word for a seizure without changing what it says.
PLAIN = _any_of(
    """[a-z] the an of to and type nr number num brief short long prolonged small big mild
    major minor second third another new next last real true confirmed spontaneous
    unrecorded lead patient pt has had having is left right lt rt
    [a-z]*(?:lateral|temporal|frontal|parietal|occipital|central) mesial hippocampal insular
    fronto temporo centro parieto activity pattern rhythm rhythmic discharges? changes?
    event episode marker mark note comment annotation stimulus seen noted observed witnessed
    recorded sec secs seconds sleep
    awake min fp af fc cp ft tp po fz cz pz de du la le del della di da
    do des der van el fokal[a-z]* focale generalis[a-z]* generaliz[a-z]* epilep[a-z]+
    epilett[a-z]+ subklinisch[a-z]* tonisch[a-z]* klonisch[a-z]* tonico clonic[oa] clonique
    parcial partielle convulsiva links rechts gauche droite 癫痫 癲癇 てんかん"""
)
# What follows one of these describes the seizure.
LINK = _any_of("with without w from in at over during arising involving out mit aus avec con com")
DENIAL = _any_of(
    "no not non without never denies nil kein[a-z]* ohne pas sans sin sem senza nessun[a-z]* "
    "geen ingen ikke brak bez нет без 无 無 未"
)
RETRACTION = _any_of("not nicht niet denied denies")
STATE = _any_of("respon[a-z]+ aware breathing ansprechbar")
FREE = _any_of("free freedom frei libre vrij yok なし")
NOT_EPILEPTIC = _any_of(
    """pseudo[a-z]* psychogen[a-z]* psicogen[a-z]* nonepileptic pnes nes dissociative
    dissoziativ[a-z]*"""
)
HEDGE = _any_of(
    """possibl[ey] poss probabl[ey] prob likely unlikely maybe perhaps suspect(?:ed)?
    suspicious susp questionable query doubtful uncertain unclear unsure unconfirmed
    equivocal rule ruled vs versus false test testing simulated mock detect[a-z]* auto
    automatic probability button pushbutton pb art[ei]facts? artefakte? yesterday ago
    history hx previous earlier cancel[a-z]* deleted? error mistake wrong rejected
    fraglich[a-z]* verdacht moglich[a-z]* posible possibile possivel douteuse sospech[a-z]*
    sospett[a-z]* mogelijke? возможно 疑似 可疑 疑い"""
)
BESIDE = _any_of("pre post peri before after preictal postictal periictal (?:pra|post)iktal[a-z]*")
# "Focal spikes" are no kind of seizure.
FINDING = _any_of(
    """bckg background baseline normal interictal interiktal[a-z]* art[ei]facts? artefakte?
    noise spikes? sharps? ieds? slowing"""
)
ROUTINE = _any_of(
    """sleep asleep awake wake drowsy arousal rem nrem stage spindles? eyes? blinks?
    blinking muscle emg ecg ekg movement moving chewing eating talking reading photic ips hz
    hv hyperventilation impedances? calibration cal montage electrodes? video recording rec
    segment boundary gain filter dc stimulus stim stimulation response trigger medications?
    meds rest resting bad augen schlaf yeux sommeil ojos occhi"""
)
