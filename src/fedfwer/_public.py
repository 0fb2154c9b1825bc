"""The names that `fedfwer` makes public."""

from fedfwer.centre.result import Result
from fedfwer.comparison.wins import compare_models
from fedfwer.files.enrolments import load_enrolment
from fedfwer.files.protocols import load_protocol
from fedfwer.files.reports import load_report
from fedfwer.files.requests import load_request
from fedfwer.planning.plan import Plan, plan
from fedfwer.planning.power import Power, power
from fedfwer.planning.stress import stress
from fedfwer.procedure.protocol import Protocol
from fedfwer.study.enrolment import Enrolment
from fedfwer.study.options.alternatives import Pilot
from fedfwer.study.report import Report
from fedfwer.study.request import Request
from fedfwer.support.errors import FedfwerError
from fedfwer.tables.loaded import Evidence
from fedfwer.workflow.analyze import analyze
from fedfwer.workflow.combine import combine
from fedfwer.workflow.count_cells import count_cells
from fedfwer.workflow.enrol import enrol
from fedfwer.workflow.make_protocol import make_protocol
from fedfwer.workflow.make_report import make_report
from fedfwer.workflow.read_table import read_table
from fedfwer.workflow.save import save, save_gwas_ssf
from fedfwer.workflow.shortlist import shortlist
from fedfwer.workflow.verify import verify

__all__ = [
    "Enrolment",
    "Evidence",
    "FedfwerError",
    "Pilot",
    "Plan",
    "Power",
    "Protocol",
    "Report",
    "Request",
    "Result",
    "analyze",
    "combine",
    "compare_models",
    "count_cells",
    "enrol",
    "load_enrolment",
    "load_protocol",
    "load_report",
    "load_request",
    "make_protocol",
    "make_report",
    "plan",
    "power",
    "read_table",
    "save",
    "save_gwas_ssf",
    "shortlist",
    "stress",
    "verify",
]
